import { npubEncode } from 'nostr-tools/nip19'
import { describe, expect, test } from 'vitest'
import { ConnectionLimits } from '../../../src/net/connection-limits.js'
import { DAY, now } from '../../../src/runtime/clock.js'
import { ONCE } from '../../../src/runtime/component.js'
import { ConsensusAnswers } from '../../../src/services/consensus/answers.js'
import { ReportImporter } from '../../../src/services/consensus/report-importer.js'
import { settle } from '../../../src/services/consensus/settle.js'
import { Auditor } from '../../../src/services/monitor/audit/auditor.js'
import { Audits } from '../../../src/services/monitor/audit/audits.js'
import { Monitor } from '../../../src/services/monitor/monitor.js'
import { auditSchema } from '../../../src/shapes/audit.js'
import { relayQuerySchema } from '../../../src/shapes/relay-state.js'
import { latestAudit } from '../../../src/store/relays/audits.js'
import { makeAuthority } from '../../support/certificates.js'
import { storeCheck } from '../../support/checks.js'
import { enabled, testContext } from '../../support/context.js'
import { forge, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { report } from '../../support/monitors.js'
import { forTest, refusingHost, testDialer } from '../../support/network.js'
import { startRelay } from '../../support/relay.js'

const { signal } = new AbortController()
const authority = makeAuthority()
const [ann, bob] = ['ann', 'bob'].map(makeKey)
const WORDS = ['lighthouse', 'marmalade', 'telescope']
const profile = (created_at) => makeEvent({ kind: 0, created_at, content: '{}' }, ann)
const EVENTS = [
  profile(1000),
  ...makeEvents(70, (n) => ({
    ...{ key: n % 2 ? ann : bob, kind: n % 9 ? 1 : 7, created_at: now() - 1000 + n },
    ...{ content: `a ${WORDS[n % 3]}`, tags: [['t', `topic${n % 4}`]] },
  })),
]
const DOCUMENT = { supported_nips: [1, 9, 11, 40, 42, 45, 50, 77], limitation: { max_limit: 55 } }

function quickAuditor(dialer, answerMs = 20_000) {
  const timing = { answerMs, afterNoticeMs: 500, readGapMs: 0, writeGapMs: 0, sweepMs: 100 }
  return new Auditor(dialer, { clearnet: 30 }, new ConnectionLimits(dialer, 4), timing)
}

/** A relay that does all that it claims, but for `fault`. `lacks` names what it should do beyond the test relay. */
async function relayWith({ lacks = '', change = (filter) => filter, intercept, rewrite, ...options } = {}) {
  const searches = new Map()
  const isShown = (id, { content, tags }) =>
    (lacks === 'search' || content.includes(searches.get(id) ?? '')) &&
    (lacks === 'expiry' || !tags.some(([name, at]) => name === 'expiration' && at <= now()))
  const relay = await startRelay({
    ...{ events: EVENTS, cap: 55, auth: 'optional', negentropy: 'real', nip11: DOCUMENT },
    onRequest: ({ headers }, response) => void response.setHeader('Access-Control-Allow-Origin', headers.origin ?? ''),
    intercept(message, peer) {
      const [verb, subject, ...filters] = message
      if (intercept?.(message, peer, relay)) return true
      if (verb === 'EVENT' && subject.kind === 5 && lacks !== 'deletion') {
        for (const [, id] of subject.tags) relay.store.remove(id)
      }
      if (verb !== 'REQ') return false
      searches.set(subject, filters[0].search)
      peer.handle([verb, subject, ...filters.flatMap(change)])
      return true
    },
    rewrite: (message, peer) =>
      message[0] === 'EVENT' && !isShown(message[1], message[2]) ? [] : (rewrite?.(message, peer) ?? [message]),
    ...options,
  })
  return relay
}

async function auditOf({ onTestFinished }, { answerMs, ...fault } = {}, options = {}) {
  const relay = await relayWith(fault)
  onTestFinished(() => relay.stop())
  const auditor = quickAuditor(testDialer({}, authority), answerMs)
  const audit = auditSchema.parse(
    await auditor.audit(new URL(relay.url.replace(/\/$/, '')).href, { trusted: false, signal, ...options }),
  )
  const those = (wanted) => audit.checks.filter(({ outcome }) => outcome === wanted)
  const ids = (outcome) => those(outcome).map(({ id }) => id)
  return { relay, audit, failures: those('fail'), failed: ids('fail').join(' '), unknown: ids('unknown').join(' ') }
}

const ignoring = (name) => ({ change: ({ [name]: _, ...filter }) => filter })
const answering = (verb, reply) => ({
  intercept: ([asked, id], peer) => asked === verb && [reply && peer.send(reply(id))],
})
const stating = (fields) => ({ nip11: { ...DOCUMENT, ...fields } })
const expired = { lacks: 'expiry', events: [makeEvent({ tags: [['expiration', '9']] })] }
const WRITING = { mayWrite: () => true }

describe.concurrent('an audit', () => {
  test('of a sound relay passes all that reading can try, in 60 messages, and writes nothing', async (t) => {
    const { relay, audit, failed, unknown } = await auditOf(t, { tls: authority.issue(['127.0.0.1']) })
    expect([failed, unknown]).toEqual(['', 'auth-required store live deletion expiration'])
    expect(audit).toMatchObject({ nips: { confirmed: [1, 11, 42, 45, 50, 77], refuted: [] }, limits: { page: 55 } })
    expect(relay.received.length + relay.requests.length).toBeLessThanOrEqual(60)
    expect(relay.written).toEqual([])
  })

  test.for([
    ['nip11', 'has a page for a document', { nip11: '<html>', cap: undefined }],
    ['nip11', 'lists its NIPs as strings', stating({ supported_nips: ['1'] })],
    ['cors', 'sends no CORS header', { onRequest: undefined }],
    ['tls open', 'has an expired certificate', { tls: authority.issue(['127.0.0.1'], { expiresAt: now() - 60 }) }],
    ['open', 'is behind a proxy that passes no upgrade', { refuseUpgrade: { status: 400 } }],
    ['page-cap', 'hides its cap', stating({ limitation: {} })],
    ['page-cap', 'states too high a cap', stating({ limitation: { max_limit: 500 } })],
    ['page-cap', 'shrinks a page above the cap', { aboveCap: 'smaller', ...stating({ limitation: {} }) }],
    ['page-cap', 'refuses a limit that it does not state', { aboveCap: 'notice', ...stating({ limitation: {} }) }],
    ['auth-required', 'claims to need a login', stating({ limitation: { max_limit: 55, auth_required: true } })],
    ['eose', 'sends no EOSE', { answerMs: 2000, rewrite: (message) => (message[0] === 'EOSE' ? [] : [message]) }],
    ['order limit', 'sends the oldest first', { oldestFirst: true, ...ignoring('limit') }],
    ['limit', 'ignores limit', ignoring('limit')],
    ['bounds', 'leaves out the second of until', { exclusive: 'until' }],
    ['bounds', 'ignores since', ignoring('since')],
    ['bounds', 'ignores until', ignoring('until')],
    ['ids', 'ignores ids', ignoring('ids')],
    ['authors', 'ignores authors', ignoring('authors')],
    ['authors', 'ignores authors, and has but one', { events: makeEvents(5), ...ignoring('authors') }],
    ['kinds', 'ignores kinds', ignoring('kinds')],
    ['tags', 'ignores tags', ignoring('#t')],
    ['filters', 'reads only the first filter', { change: (filter, index) => (index > 0 ? [] : filter) }],
    ['signatures', 'holds a forgery', { events: [...EVENTS, forge(makeEvent({ content: 'a fake' }))] }],
    ['replaceable', 'keeps old versions', { events: [...EVENTS, profile(999)] }],
    ['expiration', 'serves what has expired', expired, 40],
    ['auth', 'does not know AUTH', { auth: undefined, ...answering('AUTH', () => ['NOTICE', 'unknown verb']) }, 42],
    ['auth', 'refuses a right login', answering('AUTH', ({ id }) => ['OK', id, false, 'invalid: wrong URL']), 42],
    ['count', 'does not know COUNT', answering('COUNT', () => ['NOTICE', 'bad message']), 45],
    ['count', 'ignores COUNT', { answerMs: 3000, ...answering('COUNT') }, 45],
    ['count', 'counts nothing', answering('COUNT', (id) => ['COUNT', id, { count: 0 }]), 45],
    ['search', 'ignores search', { lacks: 'search' }, 50],
    ['search', 'finds nothing', { change: (filter) => (filter.search ? { ids: [] } : filter) }, 50],
    ['negentropy', 'has NIP-77 off', { negentropy: 'notice' }, 77],
    ['negentropy', 'blocks NIP-77', { negentropy: 'blocked' }, 77],
  ])('fails %s alone on a relay that %s', async ([ids, , fault, nip], t) => {
    const { audit, failed, failures } = await auditOf(t, fault)
    expect(failed.split(' ').sort()).toEqual(ids.split(' ').sort())
    for (const { detail } of failures) expect(detail).toMatch(/^Asked .+; .+\. [A-Z].+\.$/)
    expect(audit.nips.refuted).toEqual(nip ? [nip] : [])
  })

  test.for([
    ['is empty', { events: [] }, /bounds ids authors/],
    ['refuses broad filters', { broad: 'refuse' }, /^tls auth-required store/],
    ['shows nothing before a login', { hidesFromStrangers: true }, /^tls auth-required store/],
    ['is served only with a final slash', { path: '/nostr/' }, /^tls auth-required store/],
    ['compares the URL in a login exactly', { auth: 'all', exactAuthUrl: true }, /^tls auth-required store/],
    ['holds requests until a login', { auth: 'all', beforeLogin: 'held', answerMs: 3000 }, /^tls auth-required store/],
    ['drops the first frame', { auth: undefined, dropsFirst: 1, answerMs: 3000 }, /^tls auth-required store/],
    ['drops deleted events after the limit', { deleted: ({ id }) => id === EVENTS.at(-4).id }, /^tls page-cap auth-r/],
    ['serves members only', { auth: 'all', members: [] }, /eose order limit .* count search negentropy/],
    ['limits our rate', { rateLimit: { count: 4, perMs: 60_000 } }, /kinds tags .* count search negentropy/],
    [
      'claims nothing that it lacks',
      { lacks: 'search', ...stating({ supported_nips: [1] }) },
      /count search negentropy/,
    ],
    ['is a strfry whose last event has expired', { ...expired, ...stating({ software: 'strfry' }) }, /expiration/],
    ['tells of its cap by NIP-67', { hints: true, ...stating({ limitation: {} }) }, /^tls auth-required store/],
  ])('fails nothing on a relay that %s', async ([, behaviour, untried], t) => {
    const { relay, failed, unknown } = await auditOf(t, behaviour)
    expect([failed, unknown]).toEqual(['', expect.stringMatching(untried)])
    expect(relay.stats.rateLimited).toBeLessThanOrEqual(1)
  })

  test('that writes tries the rest in eight events, and leaves only its deletion', async (t) => {
    const { relay, audit, failed, unknown } = await auditOf(t, { auth: 'write' }, WRITING)
    expect([failed, unknown, audit.nips.confirmed]).toEqual(['', 'tls auth-required', DOCUMENT.supported_nips])
    expect(new Set(relay.written.map(({ id }) => id)).size).toBe(8)
    expect(relay.find({ authors: [relay.written[0].pubkey] })).toMatchObject([{ kind: 5 }])
  })

  const noExpiry = stating({ supported_nips: [1, 9] })
  const swallowing = (kind) => ({
    intercept: ([verb, event], peer) =>
      verb === 'EVENT' && event.kind === kind && !peer.send(['OK', event.id, true, '']),
  })
  const keepingAll = {
    intercept: (message, peer, relay) => swallowing(19_166).intercept(message, peer) && [relay.add(message[1])],
  }
  test.for([
    ['', 'takes no writes', { payment: true }],
    ['store', 'accepts and drops', swallowing(1)],
    [
      'live',
      'tells no subscriber',
      { rewrite: (message) => (message[1] === 'audit-live' && message[2] ? [] : [message]) },
    ],
    ['signatures', 'takes forgeries', { verify: false }],
    ['replaceable', 'keeps every version', keepingAll],
    ['deletion', 'deletes nothing', { lacks: 'deletion' }],
    ['expiration', 'lets nothing expire', { lacks: 'expiry', nip11: DOCUMENT }],
  ])('that writes fails "%s" alone on a relay that %s', async ([id, , fault], t) => {
    expect((await auditOf(t, { ...noExpiry, ...fault }, WRITING)).failed).toBe(id)
  })

  test('that is cancelled while it writes still cleans up', async ({ onTestFinished }) => {
    const cancel = new AbortController()
    const relay = await relayWith({ write: ({ kind }) => void (kind > 5 && cancel.abort(new Error('cancelled'))) })
    onTestFinished(() => relay.stop())
    const auditing = quickAuditor(testDialer()).audit(`${relay.url}/`, { signal: cancel.signal, ...WRITING })
    await expect(auditing).rejects.toThrow('cancelled')
    expect(relay.find({ authors: [relay.written[0].pubkey] })).toMatchObject([{ kind: 5 }])
  })
})

test('each living relay is audited in its week, and what is refuted leaves our report and its state', async () => {
  const relay = await forTest(relayWith({ lacks: 'search' }))
  const url = `${relay.url}/`
  const context = await testContext()
  const { sql } = context.db
  const monitor = await enabled(new Monitor(context), ONCE)
  const audits = new Audits(context, quickAuditor(context.dialer), signal)
  await monitor.check(url, { maxAge: 0 })
  await storeCheck(sql, `ws://${await refusingHost()}/`, { online: false })
  await new ReportImporter(context).take(
    [ann, bob].map((key) => report(key, url, { content: JSON.stringify(DOCUMENT) })),
  )
  const offering = async (nips) => {
    await settle(context, signal)
    return (await new ConsensusAnswers(context).findRelays(relayQuerySchema.parse({ nips }))).total
  }
  expect(await offering('50')).toBe(1)

  expect([await audits.auditNext(), await audits.auditNext()]).toEqual([true, false])
  expect([await offering('50'), await offering('45')]).toEqual([0, 1])
  const [{ wait }] = await sql`select next_audit_at - ${now()} as wait from relay_audits`
  expect(Math.ceil(wait / DAY)).toBe(7)
  await sql`update relays set checked_at = checked_at - 1`
  await sql`delete from own_events`
  await monitor.runOnce(signal)
  const [{ json }] = await sql`select json from own_events where kind = 30166`
  expect(JSON.parse(json).tags.flatMap(([name, nip]) => (name === 'N' ? Number(nip) : []))).toEqual([
    1, 9, 11, 40, 42, 45, 77,
  ])
})

test("on request it writes only for an admin or the relay's operator, and a private one leaves no trace", async () => {
  const admin = makeKey()
  const relay = await forTest(relayWith({ payment: true, ...stating({ pubkey: npubEncode(ann.pubkey) }) }))
  const url = `${relay.url}/`
  const context = await testContext({
    admin: { allowed_pubkeys: [admin.pubkey] },
    network: { deny_hosts: ['127.0.0.9'] },
  })
  const audits = new Audits(context, quickAuditor(context.dialer), signal)
  await expect(audits.onRequest('ws://127.0.0.9/', { signal })).rejects.toMatchObject({ code: 'blocked' })
  await expect(audits.onRequest(url, { signal, writer: bob.pubkey })).rejects.toMatchObject({ code: 'restricted' })
  expect(relay.stats.connections).toBe(0)
  for (const { pubkey } of [ann, admin]) await audits.onRequest(url, { signal, writer: pubkey, private: true })
  expect([relay.written.length, await context.db.sql`select from relays`]).toEqual([2, []])

  const [one, other] = await Promise.all([1, 2].map(() => audits.onRequest(url, { signal })))
  expect([relay.stats.connections, other]).toEqual([3, one])
  await relay.stop()
  await audits.onRequest(url, { signal })
  expect(await latestAudit(context.db.sql, url)).toEqual(one)
})
