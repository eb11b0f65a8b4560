import { generateKeyPairSync, type KeyObject, randomBytes, sign } from 'node:crypto'
import { isIP } from 'node:net'

// Just enough DER to write an X.509 certificate, so that tests need no openssl and hold no key that could expire.
function der(tag: number, ...parts: Buffer[]) {
  const body = Buffer.concat(parts)
  const { length } = body
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255]
  return Buffer.concat([Buffer.from([tag, ...size]), body])
}
const sequence = (...parts: Buffer[]) => der(0x30, ...parts)
const oid = (hex: string) => der(6, Buffer.from(hex, 'hex'))
const name = (commonName: string) => sequence(der(0x31, sequence(oid('550403'), der(12, Buffer.from(commonName)))))
const time = (seconds: number) =>
  der(0x17, Buffer.from(new Date(seconds * 1000).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, '')))
const extension = (id: string, value: Buffer) => sequence(oid(id), der(4, value))
const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'))
const DAY = 86_400

function certify(
  subject: string,
  issuer: { name: string; key: KeyObject } | undefined,
  expiresAt: number,
  use: Buffer,
) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const signed = sequence(
    der(0xa0, der(2, Buffer.from([2]))),
    der(2, Buffer.from([1]), randomBytes(8)),
    ECDSA_WITH_SHA256,
    name(issuer?.name ?? subject),
    sequence(time(expiresAt - 90 * DAY), time(expiresAt)),
    name(subject),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(use)),
  )
  const signature = der(3, Buffer.from([0]), sign('sha256', signed, issuer?.key ?? privateKey))
  const lines = sequence(signed, ECDSA_WITH_SHA256, signature)
    .toString('base64')
    .replace(/.{64}(?=.)/g, '$&\n')
  return { cert: `-----BEGIN CERTIFICATE-----\n${lines}\n-----END CERTIFICATE-----\n`, privateKey }
}

/** A certificate authority that exists only in this process. `issue` takes host names and IPv4 addresses. */
export function makeAuthority(authority = 'Test Authority') {
  const nextMonth = Math.floor(Date.now() / 1000) + 30 * DAY
  const root = certify(authority, undefined, nextMonth, extension('551d13', sequence(der(1, Buffer.from([255])))))
  return {
    cert: root.cert,
    issue(hosts: string[], { expiresAt = nextMonth, selfSigned = false } = {}) {
      const names = hosts.map((host) =>
        isIP(host) ? der(0x87, Buffer.from(host.split('.').map(Number))) : der(0x82, Buffer.from(host)),
      )
      const issuer = selfSigned ? undefined : { name: authority, key: root.privateKey }
      const { cert, privateKey } = certify(hosts[0], issuer, expiresAt, extension('551d11', sequence(...names)))
      return { cert, key: privateKey.export({ type: 'pkcs8', format: 'pem' }) as string, expiresAt }
    },
  }
}
