import { readFileSync } from 'node:fs'
import { npubEncode } from 'nostr-tools/nip19'
import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { ONCE } from '../../../src/runtime/component.js'
import { packagePath } from '../../../src/runtime/package.js'
import { ConsensusAnswers } from '../../../src/services/consensus/answers.js'
import { ReportImporter } from '../../../src/services/consensus/report-importer.js'
import { settle } from '../../../src/services/consensus/settle.js'
import { Audits } from '../../../src/services/monitor/audit/audits.js'
import { Monitor } from '../../../src/services/monitor/monitor.js'
import { auditSchema } from '../../../src/shapes/audit.js'
import { relayQuerySchema } from '../../../src/shapes/relay-state.js'
import { latestAudit, saveAudit } from '../../../src/store/relays/audits.js'
import { makeAuthority } from '../../support/certificates.js'
import { storeCheck } from '../../support/checks.js'
import { enabled, testContext } from '../../support/context.js'
import { forge, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { report } from '../../support/monitors.js'
import { forTest, refusingHost, testDialer } from '../../support/network.js'

import { ann, bob, DOCUMENT, EVENTS, profile, quickAuditor, relayWith } from './audited-relay.js'

const { signal } = new AbortController()
const authority = makeAuthority()

async function auditOf({ onTestFinished }, { answerMs, ...fault } = {}, options = {}) {
  const relay = await relayWith(fault)
  onTestFinished(() => relay.stop())
  const auditor = quickAuditor(testDialer({}, authority), answerMs)
  const audit = auditSchema.parse(
    await auditor.audit(new URL(relay.url.replace(/\/$/, '')).href, { trusted: false, signal, ...options }),
  )
  const those = (wanted) => audit.checks.filter(({ outcome }) => outcome === wanted)
  const ids = (checks) => checks.map(({ id }) => id).join(' ')
  const remarks = [...those('fail'), ...audit.warnings]
  return {
    relay,
    audit,
    remarks,
    failed: ids(those('fail')),
    warned: ids(audit.warnings),
    unknown: ids(those('unknown')),
  }
}

const ignoring = (name) => ({ change: ({ [name]: _, ...filter }) => filter })
const answering = (verb, reply) => ({
  intercept: ([asked, id], peer) => asked === verb && [reply && peer.send(reply(id))],
})
const isSearch = ([verb, , filter]) => verb === 'REQ' && filter.search !== undefined
const refusing = (isRefused, reason) => ({
  intercept: (message, peer) =>
    isRefused(message) && [peer.send([message[0] === 'NEG-OPEN' ? 'NEG-ERR' : 'CLOSED', message[1], reason])],
})
const firstOfEach =
  (asked = new Set()) =>
  (message) => {
    const feature = isSearch(message) ? 'search' : ['COUNT', 'NEG-OPEN'].find((verb) => verb === message[0])
    return feature && !asked.has(feature) && asked.add(feature)
  }
const counting = (change) => ({
  rewrite: (message) => [message[0] === 'COUNT' ? ['COUNT', message[1], { count: change(message[2].count) }] : message],
})
const stating = (fields) => ({ nip11: { ...DOCUMENT, ...fields } })
const expired = { lacks: 'expiry', events: [makeEvent({ tags: [['expiration', '9']] })] }
const WRITING = { mayWrite: () => true }

describe.concurrent('an audit', () => {
  test('of a sound relay passes all that reading can try, in 60 messages, and writes nothing', async (t) => {
    const { relay, audit, failed, warned, unknown } = await auditOf(t, { tls: authority.issue(['127.0.0.1']) })
    expect([failed, warned, unknown]).toEqual(['', '', 'auth-required store live deletion expiration'])
    expect(audit).toMatchObject({ nips: { confirmed: [1, 11, 42, 45, 50, 77], refuted: [] }, limits: { page: 55 } })
    expect(relay.received.length + relay.requests.length).toBeLessThanOrEqual(60)
    expect(relay.written).toEqual([])
  })

  const EXPLAINED = /^Asked .+; .+\. [A-Z].+\. NIP-\d\d: .+\.$/

  test.for([
    ['cors', 'sends no CORS header', { onRequest: undefined }],
    ['open tls', 'has an expired certificate', { tls: authority.issue(['127.0.0.1'], { expiresAt: now() - 60 }) }],
    ['open', 'is behind a proxy that passes no upgrade', { refuseUpgrade: { status: 400 } }],
    [
      'limit',
      'takes the oldest for a limit',
      { change: (filter) => (filter.limit === 2 ? { ...filter, until: 1000 } : filter) },
    ],
    ['bounds', 'leaves out the second of until', { exclusive: 'until' }],
    ['bounds', 'leaves out the second of since', { exclusive: 'since' }],
    ['bounds', 'ignores since', ignoring('since')],
    ['bounds', 'ignores until', ignoring('until')],
    ['ids', 'ignores ids', ignoring('ids')],
    ['authors', 'ignores authors', ignoring('authors')],
    ['authors', 'ignores authors, and has but one', { events: makeEvents(5), ...ignoring('authors') }],
    ['kinds', 'ignores kinds', ignoring('kinds')],
    ['tags', 'ignores tags', ignoring('#t')],
    ['tags', 'matches #E as #e', { change: ({ '#E': ids, ...filter }) => (ids ? { ...filter, '#e': ids } : filter) }],
    ['filters', 'reads only the first filter', { change: (filter, index) => (index > 0 ? [] : filter) }],
    ['signatures', 'holds a forgery', { events: [...EVENTS, forge(makeEvent({ content: 'a fake' }))] }],
    ['auth', 'does not know AUTH', { auth: undefined, ...answering('AUTH', () => ['NOTICE', 'unknown verb']) }, 42],
    ['auth', 'sends a challenge, and takes any AUTH', answering('AUTH', ({ id }) => ['OK', id, true, '']), 42],
    ['count', 'does not know COUNT', answering('COUNT', () => ['NOTICE', 'ERROR: bad msg: unknown cmd']), 45],
    ['count', 'counts nothing', counting(() => 0), 45],
    ['count', 'counts too many', counting((count) => 2 * count), 45],
    ['search', 'ignores search', { lacks: 'search' }, 50],
    ['search', 'has search off', refusing(isSearch, 'unsupported: search is not supported'), 50],
    ['search', 'is a strfry', refusing(isSearch, 'ERROR: bad req: unrecognised filter item: search'), 50],
    ['negentropy', 'has NIP-77 off', { negentropy: 'notice' }, 77],
    ['negentropy', 'answers NIP-77 with nonsense', answering('NEG-OPEN', (id) => ['NEG-MSG', id, 'hello']), 77],
  ])('fails %s alone on a relay that %s', async ([ids, , fault, nip], t) => {
    const { audit, failed, remarks } = await auditOf(t, fault)
    expect([failed, audit.nips.refuted]).toEqual([ids, nip ? [nip] : []])
    for (const { id, detail } of remarks) {
      expect(detail).toMatch(EXPLAINED)
      if (ids.includes(id)) expect(detail).toContain('3 times in a row')
    }
  })

  test.for([
    ['nip11', 'has a page for a document', { nip11: '<html>', cap: undefined }],
    ['nip11', 'lists its NIPs as strings', stating({ supported_nips: ['1'] })],
    ['page-cap', 'names no max_limit', stating({ limitation: {} })],
    ['page-cap', 'states too high a cap', stating({ limitation: { max_limit: 500 } })],
    ['page-cap', 'shrinks a page above the cap', { aboveCap: 'smaller', ...stating({ limitation: {} }) }],
    ['page-cap', 'refuses a limit that it does not state', { aboveCap: 'notice', ...stating({ limitation: {} }) }],
    ['auth-required', 'claims to need a login', stating({ limitation: { max_limit: 55, auth_required: true } })],
    ['eose', 'sends no EOSE', { answerMs: 2000, rewrite: (message) => (message[0] === 'EOSE' ? [] : [message]) }],
    ['order limit', 'sends the oldest first', { oldestFirst: true, ...ignoring('limit') }],
    ['limit', 'ignores limit', ignoring('limit')],
    ['tags', 'finds nothing by a tag', { change: (filter) => (filter['#t'] ? { ids: [] } : filter) }],
    ['replaceable', 'keeps old versions', { events: [...EVENTS, profile(999)] }],
    ['expiration', 'sweeps expired events late', expired],
    ['auth', 'knows itself by another URL', answering('AUTH', ({ id }) => ['OK', id, false, 'invalid: wrong URL'])],
    ['count', 'ignores COUNT', { answerMs: 3000, ...answering('COUNT') }],
    ['search', 'finds nothing', { change: (filter) => (filter.search ? { ids: [] } : filter) }],
    ['negentropy', 'declines every NIP-77 query', { negentropy: 'blocked' }],
  ])('only warns of %s on a relay that %s', async ([ids, , fault], t) => {
    const { audit, failed, warned, remarks } = await auditOf(t, fault)
    expect([failed, warned, audit.nips.refuted]).toEqual(['', ids, []])
    for (const { detail } of remarks) expect(detail).toMatch(EXPLAINED)
    for (const { nip } of audit.warnings.filter(({ nip }) => nip > 11)) expect(audit.nips.confirmed).not.toContain(+nip)
  })

  test.for([
    [
      45,
      'counts only by author',
      refusing(([verb, , { authors } = {}]) => verb === 'COUNT' && !authors, 'unsupported: no'),
    ],
    [
      45,
      'counts only by tag',
      refusing(([verb, , filter]) => verb === 'COUNT' && !filter['#e'], 'blocked: too costly'),
    ],
    [
      50,
      'searches only with kinds',
      refusing((message) => isSearch(message) && !message[2].kinds, 'invalid: no kinds'),
    ],
    [50, 'searches only notes', { change: ({ search, ...filter }) => (filter.kinds ? { ...filter, search } : filter) }],
    [77, 'reconciles no ids', refusing(([verb, , filter]) => verb === 'NEG-OPEN' && filter.ids, 'blocked: not by id')],
  ])('finds NIP-%i partial on a relay that %s', async ([nip, , behaviour], t) => {
    const { audit, failed } = await auditOf(t, behaviour)
    expect([failed, audit.nips.partial, audit.nips.refuted]).toEqual(['', [nip], []])
  })

  test.for(['error: could not reach the database', 'unsupported: not implemented', 'blocked: no'])(
    'holds nothing against a relay that answers COUNT, search and NIP-77 once with "%s"',
    async (reason, t) => {
      const { audit, remarks } = await auditOf(t, refusing(firstOfEach(), reason))
      expect([remarks, audit.nips.partial, audit.nips.refuted]).toEqual([[], [], []])
    },
  )

  test('confirms nothing for which an empty relay gives no evidence', async (t) => {
    const { audit } = await auditOf(t, { events: [], ...answering('AUTH', ({ id }) => ['OK', id, true, '']) })
    expect(audit.nips).toMatchObject({ confirmed: [1, 11], refuted: [] })
  })

  test('says of a page that ends at a run of deleted notes only what it saw', async (t) => {
    const deleted = ({ created_at }) => created_at < EVENTS[40].created_at && created_at > EVENTS[2].created_at
    const { audit } = await auditOf(t, { deleted })
    expect(audit.checks.find(({ id }) => id === 'page-cap')).toMatchObject({
      outcome: 'unknown',
      detail: expect.stringMatching(/; 28 came, and none when asked for older ones, so no cap was seen\.$/),
    })
  })

  test.for([
    ['is behind a proxy that fails', { refuseUpgrade: { status: 502 } }, /^open tls/],
    ['turns us away', { refuseUpgrade: { status: 403 } }, /^open tls/],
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
  ])('finds no fault with a relay that %s', async ([, behaviour, untried], t) => {
    const { relay, remarks, unknown } = await auditOf(t, behaviour)
    expect([remarks, unknown]).toEqual([[], expect.stringMatching(untried)])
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
  const keepingLast = {
    intercept([verb, event], _, relay) {
      if (verb !== 'EVENT' || event.kind !== 19_166) return false
      for (const { id } of relay.find({ kinds: [19_166] })) relay.store.remove(id)
      return keepingAll.intercept([verb, event], _, relay)
    },
  }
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
    ['signatures', 'takes forgeries', { verify: false }, true],
    ['replaceable', 'keeps every version', keepingAll],
    ['replaceable', 'keeps the version that came last', keepingLast, true],
    ['deletion', 'deletes nothing', { lacks: 'deletion' }],
    ['expiration', 'lets nothing expire', { lacks: 'expiry', nip11: DOCUMENT }],
  ])('that writes finds "%s" alone on a relay that %s', async ([id, , fault, isFailure], t) => {
    const { failed, warned } = await auditOf(t, { ...noExpiry, ...fault }, WRITING)
    expect([failed, warned]).toEqual(isFailure ? [id, ''] : ['', id])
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

test('a verdict of the second release shapes nothing until the relay is audited again', async () => {
  const { sql } = (await testContext()).db
  const url = 'wss://relay.example.com/'
  await storeCheck(sql, url)
  const nips = { claimed: [50], confirmed: [], refuted: [50] }
  const stored = { url, auditedAt: now(), checks: [], nips, limits: { page: null } }
  await saveAudit(sql, stored, now() + DAY)
  await sql`delete from undecided_relays`
  const [forgetting] = readFileSync(packagePath('sql', '017_audits.sql'), 'utf8').split(';\n')
  await sql.unsafe(forgetting)
  expect(await sql`select refuted, next_audit_at, url from relay_audits, undecided_relays`).toEqual([
    { refuted: [], next_audit_at: 0, url },
  ])
  expect(auditSchema.parse(await latestAudit(sql, url))).toMatchObject({ ...stored, outdated: true })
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
