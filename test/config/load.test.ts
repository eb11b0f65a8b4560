import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { npubEncode } from 'nostr-tools/nip19'
import { afterAll, expect, test } from 'vitest'
import { configJsonSchema } from '../../scripts/config-schema.js'
import { readEnvironment } from '../../src/config/environment.js'
import { loadConfig } from '../../src/config/load.js'
import { scratchFolder } from '../support/scratch.js'

const folder = scratchFolder()
afterAll(folder.remove)
function saved(content, name = 'file') {
  writeFileSync(join(folder.path, name), content)
  return join(folder.path, name)
}
const load = (content) => loadConfig(saved(content))
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
const KEY = 'ab'.repeat(32)

test('the defaults need no file, listen on loopback and let strangers reach no private address', () => {
  expect(loadConfig(undefined)).toMatchObject({
    http: { host: '127.0.0.1', port: 7760 },
    database: { url: null },
    storage: { max_size: 20e9, when_full: 'auto', keep: { authors: [] }, retention: null },
    network: { allow_private: [] },
    nostr: { relays: ['wss://nos.lol', 'wss://relay.primal.net', 'wss://nostr.mom'] },
    dvm: { prices: {}, rate_limit: { per_minute: 60 } },
  })
})

test('a file is laid over the defaults, and its lists replace theirs', () => {
  const config = load(`
nostr: { relays: [ws://127.0.0.1:1], nip66_relays: }
monitor:
  # interval: 60
storage: { max_size: 1.5 GiB, retention: 90d }
admin: { allowed_pubkeys: [${npubEncode(KEY)}] }
network: { deny_hosts: ["wss://Quiet.example.com/"], allow_private: [10.0.0.7] }`)
  expect(config).toMatchObject({
    nostr: { relays: ['ws://127.0.0.1:1'], nip66_relays: [] },
    monitor: { interval: 3600 },
    storage: { max_size: 1.5 * 2 ** 30, retention: 90 * 86_400 },
    admin: { allowed_pubkeys: [KEY] },
    network: { deny_hosts: ['quiet.example.com'], allow_private: ['10.0.0.7/32'] },
  })
})

test.each([
  ['a byte-order mark', '\ufeffprofile:\n  name: Zoë'],
  ['CRLF', 'profile:\r\n  name: Zoë\r\n'],
  ['UTF-16', utf16('profile:\r\n  name: Zoë')],
  ['no-break spaces', 'profile:\n\u00a0\u00a0name:\u00a0Zoë'],
])('a file with %s is read', (_, content) => expect(load(content).profile.name).toBe('Zoë'))

test.each([
  ['monitor: { intervall: 60 }', 'monitor.intervall: unknown key; did you mean interval?'],
  ['http: { colour: red }', 'http.colour: unknown key; choose from host, port, public_url'],
  ['finder: { interval: 59 }', 'finder.interval: write at least 60'],
  [
    'finder: { api: { sources: [{ url: "http://a.example", timeout: 121 }] } }',
    'finder.api.sources[0].timeout: write at most 120',
  ],
  ['dvm: { enabled: "no" }', 'dvm.enabled: write true or false'],
  ['nostr: { relays: [https://a.example] }', 'nostr.relays[0]: write a URL such as wss://'],
  ['nostr: { relays: wss://a.example }', 'nostr.relays: write a list'],
  ['storage: { max_size: plenty }', 'storage.max_size: write a size such as'],
  ['http:\n\tport: 1', 'Tabs are not allowed as indentation at line 2'],
  ['http: { port: 1 }\nhttp: { port: 2 }', 'Map keys must be unique at line 2'],
  [Buffer.from('profile:\n  name: Zoë', 'latin1'), 'line 2 is not UTF-8'],
])('%s is refused with the key and the mend', (content, message) => expect(() => load(content)).toThrow(message))

test('DATABASE_URL wins over the file, and a bad one is not repeated', () => {
  const file = saved('database: { url: "postgres://file/db" }')
  expect(loadConfig(file, 'postgres://env/db').database.url).toBe('postgres://env/db')
  expect(() => loadConfig(file, 'mysql://u:hunter22@h/db')).toThrow(
    /^DATABASE_URL: write a URL such as postgres:\/\/user:password@host\/name$/,
  )
})

test.each([
  `NOSTR_PRIVATE_KEY=${KEY}`,
  `# mine\r\n\r\n  export MONITOR_PRIVATE_KEY = "${KEY}"  \r\n`,
  utf16(`stray line\nNOSTR_PRIVATE_KEY='${KEY}' # the bot\n`),
])('.env case %# gives the key', (content) => expect(readEnvironment({}, saved(content)).privateKey).toBe(KEY))

test('real variables win over .env, and empty ones count as unset', () => {
  const file = saved('LOG_LEVEL=warn\nDATABASE_URL=postgres://saved/db')
  expect(readEnvironment({ LOG_LEVEL: 'debug', DATABASE_URL: '' }, file)).toMatchObject({
    logLevel: 'debug',
    databaseUrl: 'postgres://saved/db',
  })
})

test('the JSON Schema that ships is current; `npm run schema` writes it', () => {
  expect(JSON.parse(readFileSync('config/schema.json', 'utf8'))).toEqual(configJsonSchema())
})
