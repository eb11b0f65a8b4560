import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { hideSecrets } from '../../src/runtime/secrets.js'
import { readTarget } from '../../src/store/connection/target.js'
import { connect } from '../../src/store/database.js'
import { openPool } from '../../src/store/queue/queue-pool.js'
import { makeAuthority } from '../support/certificates.js'
import { DEBIAN_POSTGRES_MISSING, startDebianPostgres } from '../support/debian-postgres.js'

const PASSWORD = 'p@ss:w/rd+1'
const LOGIN = `bot:${encodeURIComponent(PASSWORD)}`
const WHO = `
  select concat_ws(' ', current_user, current_database(), case when ssl then 'tls' else 'plain' end,
    nullif(current_setting('work_mem'), '4MB')) as who
  from pg_stat_ssl where pid = pg_backend_pid()`

describe.skipIf(DEBIAN_POSTGRES_MISSING)("with Debian's PostgreSQL under a private authority", () => {
  let server: Awaited<ReturnType<typeof startDebianPostgres>>

  beforeAll(async () => {
    const authority = makeAuthority()
    const [own, client] = [authority.issue(['db.test']), authority.issue(['carded'])]
    const rules = [
      'local all all trust',
      'host all sonde 127.0.0.1/32 trust',
      'hostssl all carded 127.0.0.1/32 cert',
      'hostnossl all plain 127.0.0.1/32 trust',
      'hostssl all bot 127.0.0.1/32 scram-sha-256',
    ]
    server = await startDebianPostgres({
      files: {
        ca: authority.cert,
        other: makeAuthority('Other').cert,
        hba: rules.join('\n'),
        cert: own.cert,
        key: own.key,
        'client-cert': client.cert,
        'client-key': client.key,
        passwords: `# mine\nother.test:*:*:bot:wrong\n127.0.0.1:*:postgres:bot:${PASSWORD.replace(':', '\\:')}\n`,
      },
      settings: { ssl: 'on', ssl_cert_file: '../cert', ssl_key_file: '../key', ssl_ca_file: '../ca', hba_file: 'hba' },
    })
    const roles = `create user bot password '${PASSWORD}'; create user carded; create user plain`
    await server.tool('psql', server.url, '-c', roles, '-c', 'create database "my db"')
  })
  afterAll(() => server?.stop())

  /** What psql and both drivers make of a URL: who they are, or else their error. */
  async function outcomes(pattern: string) {
    const names = { AT: `127.0.0.1:${server.port}`, PORT: server.port, DIR: server.path }
    const url = `postgres://${pattern.replace(/AT|PORT|DIR/g, (name) => names[name])}`
    const [sql, pool] = [connect(url, 1), openPool(url, () => {})]
    const asked = [
      server.tool('psql', url, '-wAtc', WHO).then(({ stdout }) => stdout.trim()),
      sql.unsafe(WHO).then(([{ who }]) => who),
      pool.query(WHO).then(({ rows }) => rows[0].who),
    ]
    const all = await Promise.all(asked.map((who) => who.catch((error) => ({ refused: error.message }))))
    await Promise.all([sql.end({ timeout: 0 }), pool.end()])
    return all
  }

  const named = `${LOGIN}@db.test:PORT/postgres?hostaddr=127.0.0.1`

  test.each([
    [`${LOGIN}@AT/postgres`, 'bot postgres tls'],
    [`${LOGIN}@AT/postgres?sslmode=prefer`, 'bot postgres tls'],
    [`${LOGIN}@AT/postgres?sslmode=allow`, 'bot postgres tls'],
    [`${LOGIN}@AT/postgres?ssl=true`, 'bot postgres tls'],
    [`${LOGIN}@AT/my%20db?sslmode=require&channel_binding=require`, 'bot my db tls'],
    [`${LOGIN}@AT/postgres?sslmode=verify-ca&sslrootcert=DIR/ca`, 'bot postgres tls'],
    [`${named}&sslmode=verify-full&sslrootcert=DIR/ca`, 'bot postgres tls'],
    ['carded@AT/postgres?sslcert=DIR/client-cert&sslkey=DIR/client-key', 'carded postgres tls'],
    ['plain@AT/postgres', 'plain postgres plain'],
    ['sonde@AT/postgres?sslmode=allow', 'sonde postgres plain'],
    ['sonde@AT/postgres?sslmode=disable', 'sonde postgres plain'],
    ['sonde@AT/postgres?sslrootcert=DIR/other', 'sonde postgres plain'],
    ['sonde@AT/postgres?keepalives=1&keepalives_idle=30&connect_timeout=5&gssencmode=disable', 'sonde postgres tls'],
    ['sonde@AT/postgres?options=-c%20work_mem%3D7MB', 'sonde postgres tls 7MB'],
    ['sonde@/postgres?host=DIR&port=PORT&sslmode=require', 'sonde postgres plain'],
    ['?host=127.0.0.1&port=PORT&user=bot&dbname=postgres&password=p%40ss:w/rd+1', 'bot postgres tls'],
    ['bot@AT/postgres?passfile=DIR/passwords', 'bot postgres tls'],
    ['sonde@127.0.0.77:PORT,AT/postgres?target_session_attrs=read-write', 'sonde postgres tls'],
    ['sonde@AT/postgres?target_session_attrs=prefer-standby', 'sonde postgres tls'],
  ])('%s connects as it does for psql', async (url, who) => {
    expect(await outcomes(url)).toEqual([who, who, who])
  })

  test.each([
    [`${LOGIN}@AT/postgres?sslmode=disable`, /no pg_hba.conf entry/],
    ['bot:wrong@AT/postgres', /password authentication failed/],
    ['sonde@AT/postgres?sslmode=verify-full', /sslrootcert=FILE/],
    ['sonde@AT/postgres?sslmode=verify-full&sslrootcert=DIR/ca', /does not match/],
    ['sonde@AT/postgres?sslmode=verify-ca&sslrootcert=DIR/none', /there is no file/],
    ['sonde@AT/postgres?sslmode=require&sslrootcert=DIR/other', /certificate/],
    ['sonde@AT/postgres?channel_binding=require', /needs TLS and SCRAM/],
    ['sonde@AT/postgres?require_auth=scram-sha-256', /require_auth rules out/],
    ['sonde@AT/postgres?target_session_attrs=standby', /is not standby/],
    ['sonde@AT/postgres?sslmdoe=require', /sslmdoe/],
  ])('%s is refused as it is for psql', async (url, cause) => {
    const refused = { refused: expect.stringMatching(cause) }
    expect(await outcomes(url)).toEqual([{ refused: expect.any(String) }, refused, refused])
  })

  test('a setting that is written as a parameter reaches both drivers', async () => {
    const [, ...drivers] = await outcomes('sonde@AT/postgres?work_mem=9MB&prepare=true')
    expect(drivers).toEqual(['sonde postgres tls 9MB', 'sonde postgres tls 9MB'])
  })
})

test.each([
  [
    'postgresql://me:a?b#c@d@[::1]:6432/db',
    {},
    { user: 'me', parameters: { password: 'a?b#c@d' }, hosts: [{ name: '::1', port: 6432 }] },
  ],
  ['postgres://me@%2Frun%2Fpg', {}, { database: 'me', hosts: [{ name: '/run/pg', port: 5432 }] }],
  ['postgres://a,b:2/db', { PGUSER: 'me', PGPORT: '9' }, { user: 'me', hosts: [{ port: 5432 }, { port: 2 }] }],
  [
    'postgres://',
    { PGHOST: 'a', PGUSER: 'me', PGSSLMODE: 'verify-ca' },
    { sslMode: 'verify-ca', hosts: [{ name: 'a' }] },
  ],
  ['postgres://me@a?sslmode=disable', { PGSSLMODE: 'require' }, { sslMode: 'disable' }],
  ['postgres://me@a?sslrootcert=system', {}, { sslMode: 'verify-full' }],
])('%s with %j', (url, variables, target) => {
  expect(readTarget(url, variables)).toMatchObject(target)
})

test.each([
  ['me:hunter/22@a/db', '%2F'],
  ['me:12/hunter?22@a/db', '%2F'],
  ['me@a:hunter/db', 'not a number'],
  ['me@a/db?hunter', 'name=value'],
  ['me@a/db?sslmode=hunter', 'one of disable, allow'],
  ['me@a/db?port=1,2', 'one port'],
  ['me@a/db?gssencmode=require', 'not supported'],
  ['me@a/db?service=hunter', 'pg_service.conf'],
])('postgres://%s is refused without being repeated', (url, cause) => {
  expect(() => readTarget(`postgres://${url}`, {})).toThrow(cause)
  expect(() => readTarget(`postgres://${url}`, {})).not.toThrow('hunter')
})

test('a password is kept out of messages, however it was given', () => {
  readTarget('postgres://me:first%20one@a/db?sslpassword=second-one', {})
  readTarget('postgres://me@a/db', { PGPASSWORD: 'third-one' })
  expect(hideSecrets('first one, second-one, third-one')).toBe('[hidden], [hidden], [hidden]')
})
