import { ConnectionLimits } from '../../../src/net/connection-limits.js'
import { now } from '../../../src/runtime/clock.js'
import { Auditor } from '../../../src/services/monitor/audit/auditor.js'
import { makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { startRelay } from '../../support/relay.js'

export const [ann, bob] = ['ann', 'bob'].map(makeKey)
const WORDS = ['lighthouse', 'marmalade', 'telescope']
export const profile = (created_at) => makeEvent({ kind: 0, created_at, content: '{}' }, ann)
export const EVENTS = [
  profile(1000),
  ...makeEvents(70, (n) => ({
    key: n % 2 ? ann : bob,
    kind: n % 9 ? 1 : 7,
    created_at: now() - 1000 + n,
    ...{
      content: `a ${WORDS[n % 3]}`,
      tags: [
        ['t', `topic${n % 4}`],
        ['e', bob.pubkey],
      ],
    },
  })),
]
export const DOCUMENT = { supported_nips: [1, 9, 11, 40, 42, 45, 50, 77], limitation: { max_limit: 55 } }

export function quickAuditor(dialer, answerMs = 20_000, afterNoticeMs = 300) {
  const timing = { answerMs, afterNoticeMs, repeatGapMs: 0, readGapMs: 0, writeGapMs: 0, sweepMs: 100 }
  return new Auditor(dialer, { clearnet: 30 }, new ConnectionLimits(dialer, 4), timing)
}

/** A relay that does all that it claims, but for `fault`. `lacks` names what it should do beyond the test relay. */
export async function relayWith({ lacks = '', change = (filter) => filter, intercept, rewrite, ...options } = {}) {
  const isShown = ({ tags }) => lacks === 'expiry' || !tags.some(([name, at]) => name === 'expiration' && at <= now())
  const searched = (filter) => {
    if (filter.search === undefined || lacks === 'search') return filter
    const found = relay.find().filter(({ content }) => content.includes(filter.search))
    return { ...filter, ids: found.map(({ id }) => id) }
  }
  const relay = await startRelay({
    events: EVENTS,
    cap: 55,
    auth: 'optional',
    negentropy: 'real',
    nip11: DOCUMENT,
    onRequest: ({ headers }, response) => void response.setHeader('Access-Control-Allow-Origin', headers.origin ?? ''),
    intercept(message, peer) {
      const [verb, subject, ...filters] = message
      if (intercept?.(message, peer, relay)) return true
      if (verb === 'EVENT' && subject.kind === 5 && lacks !== 'deletion') {
        for (const [, id] of subject.tags) relay.store.remove(id)
      }
      if (verb !== 'REQ') return false
      peer.handle([verb, subject, ...filters.flatMap(change).map(searched)])
      return true
    },
    rewrite: (message, peer) =>
      message[0] === 'EVENT' && !isShown(message[2]) ? [] : (rewrite?.(message, peer) ?? [message]),
    ...options,
  })
  return relay
}
