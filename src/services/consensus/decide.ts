import type { Claims } from '../../nostr/monitor-dialects.js'
import type { Policy } from '../../shapes/policy.js'
import { REQUIREMENTS, type RelayState } from '../../shapes/relay-state.js'
import type { Decision } from '../../store/consensus/relay-states.js'
import { type Agreed, agreedItems, agreedNumber, agreedValue, rounded, type Vote } from './ballot.js'
import { inTime, livenessVoices } from './liveness.js'
import { claimVoices, type Evidence, isEstablished, policyWeight, type Weighed, weigh } from './votes.js'

const MAX_AGREED_NIPS = 100
const MAX_AGREED_LABELS = 24
/** About a kilometre. No database places a server better than that. */
const GEOHASH_PRECISIONS = [6, 5, 4, 3, 2, 1]

type Question<T> = (claims: Claims) => T | null | undefined

/** The votes on one question. Newcomers cannot slip in a value by answering what the established left open. */
function answers<T>(votes: Weighed<Claims>[], question: Question<T>): Vote<T>[] {
  const answered: Vote<T>[] = []
  let isBacked = !votes.some(isEstablished)
  for (const vote of votes) {
    const value = question(vote.value)
    if (value === null || value === undefined) continue
    answered.push({ value, weight: vote.weight })
    isBacked ||= isEstablished(vote)
  }
  return isBacked ? answered : []
}

/** The finest cell that a quorum puts the relay in. */
function agreedGeohash(votes: Vote<string>[], quorum: number): Agreed<string> | undefined {
  for (const precision of votes.length > 0 ? GEOHASH_PRECISIONS : []) {
    const cells = votes.map(({ value, weight }) => ({ value: value.slice(0, precision), weight }))
    const cell = agreedValue(cells, quorum)
    if (cell) return cell
  }
  return undefined
}

/** Labels by namespace. A report that leaves a label out votes against it, which is why they have a quorum of their own. */
function agreedLabels(votes: Weighed<Claims>[], quorum: number): [string, Agreed<string>[]][] {
  const lists = answers(votes, ({ labels, rtt }) =>
    labels.length > 0 || rtt.open !== null ? labels.map(([namespace, label]) => `${namespace}\n${label}`) : null,
  )
  const byNamespace = new Map<string, Agreed<string>[]>()
  for (const { value, support } of agreedItems(lists, quorum).slice(0, MAX_AGREED_LABELS)) {
    const [namespace = '', label = ''] = value.split('\n')
    byNamespace.set(namespace, [...(byNamespace.get(namespace) ?? []), { value: label, support }])
  }
  return [...byNamespace]
}

function supportOf(entries: [string | number, Agreed<unknown> | undefined][]): Record<string, number> {
  return Object.fromEntries(entries.flatMap(([key, agreed]) => (agreed ? [[key, rounded(agreed.support)]] : [])))
}

const supportByValue = (items: Agreed<string | number>[]): Record<string, number> =>
  supportOf(items.map((item) => [item.value, item]))

/** Monitors copy most requirements from the relay's document, so what our own check met counts before their vote. */
function access({ requirements, rtt }: RelayState, own: Evidence['ownCheck']): Pick<Decision, 'free' | 'writable'> {
  const met = own?.online ? own : undefined
  const payment = met?.requirements.payment || requirements.payment
  const wrote = rtt.write !== null || met?.writable ? true : null
  const isClosed = payment || requirements.writes || met?.requirements.writes || met?.writable === false
  const isSaidOpen = !met && requirements.writes === false
  return { free: payment === undefined ? wrote : !payment, writable: isClosed ? false : isSaidOpen || wrote }
}

/** What the monitors agree on about one relay. */
export function decide(evidence: Evidence, policy: Policy, now: number): Decision {
  const { ownCheck, failedCheck } = evidence
  const weightOf = policyWeight(policy, now)
  const liveness = inTime(weigh(livenessVoices(evidence, now), weightOf))
  const online = agreedValue(
    liveness.map(({ value, weight }) => ({ value: value.online, weight })),
    policy.quorum,
  )
  const winners = liveness.filter(({ value }) => value.online === online?.value)
  const witnesses = online?.value ? winners : []

  const voices = claimVoices(evidence)
  const votes = weigh(voices, weightOf)
  const one = <T>(question: Question<T>): Agreed<T> | undefined => agreedValue(answers(votes, question), policy.quorum)
  const facts = {
    name: one((claims) => claims.name),
    network: one((claims) => claims.network),
    software: one((claims) => claims.software),
    country: one((claims) => claims.country),
    geohash: agreedGeohash(
      answers(votes, (claims) => claims.geohash),
      policy.quorum,
    ),
  }
  const nipLists = answers(votes, (claims) => (claims.nips.length > 0 ? claims.nips : null))
  // Monitors copy the relay's own list, so however many repeat a claim, an audit knows better.
  const nips = agreedItems(nipLists, policy.quorum)
    .filter(({ value }) => !ownCheck?.refuted.includes(value))
    .slice(0, MAX_AGREED_NIPS)
  const labels = agreedLabels(votes, policy.labelQuorum)
  const requirements = REQUIREMENTS.map((name): [string, Agreed<boolean> | undefined] => [
    name,
    one((claims) => claims.requirements[name]),
  ])

  const witnessed = new Set(witnesses.map(({ voter }) => voter))
  const timed = votes.filter(({ voter }) => witnessed.has(voter))
  const trip = (check: keyof Claims['rtt']): Agreed<number> | undefined =>
    agreedNumber(
      answers(timed, (claims) => claims.rtt[check]),
      policy.madScale,
    )
  const rtt = { open: trip('open'), read: trip('read'), write: trip('write') }
  const opened = evidence.reports.filter(
    ({ voter, report }) => voter.standing !== 'untrusted' && report.claims.rtt.open !== null,
  )

  const state: RelayState = {
    url: evidence.url,
    online: online?.value ?? null,
    monitors: new Set([...liveness, ...votes].map(({ voter }) => voter.pubkey)).size,
    lastSeen: Math.max(0, ...opened.map(({ report }) => report.createdAt)),
    rtt: { open: rtt.open?.value ?? null, read: rtt.read?.value ?? null, write: rtt.write?.value ?? null },
    readable: online?.value ? (ownCheck?.readable ?? (rtt.read ? true : null)) : null,
    uptime: typeof ownCheck?.uptime === 'number' ? rounded(ownCheck.uptime) : null,
    cause: ownCheck?.cause ?? null,
    nips: nips.map(({ value }) => value).sort((a, b) => a - b),
    labels: Object.fromEntries(labels.map(([namespace, items]) => [namespace, items.map(({ value }) => value).sort()])),
    name: facts.name?.value ?? null,
    network: facts.network?.value ?? null,
    software: facts.software?.value ?? null,
    country: facts.country?.value ?? null,
    geohash: facts.geohash?.value ?? null,
    requirements: Object.fromEntries(requirements.flatMap(([name, agreed]) => (agreed ? [[name, agreed.value]] : []))),
    support: {
      ...supportOf(Object.entries({ online, ...facts })),
      rtt: supportOf(Object.entries(rtt)),
      nips: supportByValue(nips),
      labels: Object.fromEntries(labels.map(([namespace, items]) => [namespace, supportByValue(items)])),
      requirements: supportOf(requirements),
    },
  }
  return {
    state,
    ...access(state, ownCheck),
    checkedAt: ownCheck?.checkedAt ?? null,
    failing: failedCheck !== undefined,
    validUntil: Math.max(0, ...winners.map(({ value }) => value.until)),
    // Counted and not weighed, so that among equals the faster relay comes first and not the one checked last.
    attested: witnesses.filter(isEstablished).length + Math.min(witnesses.length, 1),
  }
}
