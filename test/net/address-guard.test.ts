import { expect, test } from 'vitest'
import { addressGuard, isDeniedHost } from '../../src/net/address-guard.js'

// These addresses only ever meet a pure function.
const NOT_PUBLIC =
  `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.1.1 172.31.0.1 192.0.0.1 192.0.2.1 192.168.1.1 198.18.0.1
  224.0.0.1 240.0.0.1 255.255.255.255 :: ::1 ::a00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2002:a00:1:: 2001::1
  2001:db8::1 fc00::1 fe80::1 fec0::1 ff02::1 nonsense`.split(/\s+/)

test('only public addresses pass', () => {
  const mayReach = addressGuard([])
  expect(NOT_PUBLIC.filter(mayReach)).toEqual([])
  const open = ['11.0.0.1', '172.32.0.1', '2a01::1', '::ffff:11.0.0.1', '64:ff9b::b00:1']
  expect(open.filter(mayReach)).toEqual(open)
})

test('allow_private opens its ranges and no others', () => {
  expect(NOT_PUBLIC.filter(addressGuard(['10.1.0.0/16', 'fc00::/7']))).toEqual(['10.1.2.3', 'fc00::1'])
})

test('deny_hosts covers subdomains, and not look-alikes', () => {
  const hosts = ['example.org', 'a.example.org', 'anexample.org', 'example.org.example', '2001:db8::1']
  expect(hosts.map((host) => isDeniedHost(host, ['example.org', '[2001:db8::1]']))).toEqual([
    true,
    true,
    false,
    false,
    true,
  ])
})
