import pLimit from 'p-limit'
import { expect, test } from 'vitest'
import { Chance } from '../../../scripts/soak/chance.js'
import { testDialer } from '../../support/network.js'
import { DOCUMENT, quickAuditor, relayWith } from './audited-relay.js'

/** The manual's figure is for AUDIT_SEEDS=1000. */
const SEEDS = Number(process.env.AUDIT_SEEDS ?? 40)
const ANSWER_MS = 400
const ERRORS = [
  'error: could not connect to the database',
  'error: unknown error',
  'ERROR: query timed out',
  'error: search is temporarily disabled',
  'blocked: try again later',
  'too busy',
]
const LIMITS = ['rate-limited: slow down there', 'blocked: slow down', 'error: too many concurrent requests']

/** What can befall a request to a correct relay. Each gives true if the relay does not go on to answer as usual. */
const MISHAPS = {
  late: ({ message, relay, peer, random }) =>
    setTimeout(
      () => relay.options.intercept(Object.assign(message, { isLate: true }), peer) || peer.handle(message),
      2 * ANSWER_MS * random(),
    ),
  lost: () => true,
  error: ({ refuse, pick }) => refuse(pick(ERRORS)),
  notice: ({ peer, pick }) => [peer.send(['NOTICE', pick(ERRORS)])],
  // A query that fails inside the relay, which sends what it has so far.
  bareEose: ({ message: [verb, id], peer }) => verb === 'REQ' && [peer.send(['EOSE', id])],
  cutShort: ({ message: [, id], cuts, random }) => void cuts.set(id, Math.floor(4 * random() ** 2)),
  limited: ({ refuse, pick }) => refuse(pick(LIMITS)),
  hangUp: ({ peer }) => [peer.socket.terminate()],
}
const TEMPERS = {
  slow: ['late', 'late', 'lost'],
  flaky: ['error', 'notice', 'bareEose', 'bareEose', 'cutShort', 'cutShort'],
  quietlyFlaky: ['bareEose', 'cutShort'],
  limiting: ['limited', 'error', 'late'],
  everything: Object.keys(MISHAPS),
}

async function auditBy(seed: number) {
  const chance = new Chance(`audit ${seed}`)
  const [random, pick] = [() => chance.between(0, 1), (choices) => chance.pick(choices)]
  const mishaps = Object.values(TEMPERS)[seed % Object.keys(TEMPERS).length]
  const rate = 0.05 + 0.35 * random()
  const cuts = new Map()
  const relay = await relayWith({
    auth: pick([undefined, 'optional', 'optional', 'write', 'all']),
    nip11: { ...DOCUMENT, supported_nips: [1, 9, 11, 42, 45, 50, 77] },
    refuseUpgrade: { status: 503, times: pick([0, 0, 0, 1, 2]) },
    intercept(message, peer, relay) {
      const [verb, subject] = message
      if (message.isLate || verb.endsWith('CLOSE') || random() > rate) return false
      const refuse = (reason) => [
        peer.send(
          subject.id
            ? ['OK', subject.id, false, reason]
            : [verb === 'NEG-OPEN' ? 'NEG-ERR' : 'CLOSED', subject, reason],
        ),
      ]
      return MISHAPS[pick(mishaps)]({ message, peer, relay, refuse, cuts, random, pick })
    },
    rewrite(message) {
      const [verb, id] = message
      if (verb !== 'EVENT' || !cuts.has(id)) return [message]
      return cuts.set(id, cuts.get(id) - 1).get(id) >= 0 ? [message] : []
    },
  })
  const options = { trusted: false, signal: new AbortController().signal, mayWrite: () => seed % 4 === 0 }
  return quickAuditor(testDialer(), ANSWER_MS, 20)
    .audit(`${relay.url}/`, options)
    .finally(() => relay.stop())
}

test(`${SEEDS} correct relays that are slow, flaky or rate-limited are accused of nothing`, {
  timeout: 3000 * SEEDS,
}, async () => {
  const audits = await pLimit(12).map(Array(SEEDS).keys(), auditBy)
  const accusations = audits.flatMap(({ checks, nips }, seed) =>
    [...checks.filter(({ outcome }) => outcome === 'fail'), ...nips.refuted].map((accusation) => ({
      seed,
      accusation,
    })),
  )
  const checks = audits.flatMap((audit) => audit.checks)
  const passed = checks.filter(({ outcome }) => outcome === 'pass').length
  const warned = audits.flatMap(({ warnings }) => warnings.map(({ id }) => id))
  if (process.env.AUDIT_SEEDS)
    process.stderr.write(`${passed} of ${checks.length} checks passed; warnings: ${warned.sort()}\n`)
  expect(accusations).toEqual([])
  // Saying "unknown" to everything would accuse nobody either.
  expect(passed).toBeGreaterThan(checks.length / 6)
})
