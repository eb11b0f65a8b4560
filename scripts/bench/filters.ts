// Everyday filters for which a careless plan reads a whole history, on the own relay at a million events.
import type { NostrEvent } from '../../src/nostr/event.js'
import { startPostgres } from '../../test/support/postgres.js'
import { request, timeAnswers } from './client.js'
import { batchesOf, finish, pubkeyOf, spanOf } from './corpus.js'
import type { Figure, Part } from './measure.js'
import { regular } from './mix.js'
import { openSite } from './site.js'

const EVENTS = 820_000
const RELAYS = 600
const REPORTS_ON_EACH = 300
const FOLLOWERS = 3000
const RARE_KIND = 9802
const REPEATS = 21

/** A monitor's hourly reports. Half of its relays have died since, so their last reports lie deep among replaced ones. */
function* reports(until: number, versions: number): Generator<NostrEvent[]> {
  for (let age = versions; age > 0; age--) {
    yield Array.from({ length: RELAYS }, (_, relay) => {
      const tags = [
        ['d', `wss://relay${relay}.example.com/`],
        ['n', 'clearnet'],
        ...[1, 11, 42].map((nip) => ['N', `${nip}`]),
      ]
      const created_at = until - 3600 * (age + (relay % 2) * relay)
      return finish({ author: 'monitor', created_at, kind: 30_166, tags, content: '' }, false)
    })
  }
}

const filters: Part = async ({ scale }) => {
  const count = Math.round(EVENTS * scale)
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  try {
    const followers = new Map<string, number>()
    const ids: string[] = []
    function* noting(batches: Iterable<NostrEvent[]>): Generator<NostrEvent[]> {
      for (const batch of batches) {
        const lists = batch.filter(({ kind }) => kind === 3)
        for (const [, key] of lists.flatMap(({ tags }) => tags)) followers.set(key, (followers.get(key) ?? 0) + 1)
        ids.push(
          ...batch
            .filter(({ kind }) => kind === 1)
            .slice(0, Math.ceil(3 / scale))
            .map(({ id }) => id),
        )
        yield batch
      }
    }
    await site.fill(noting(batchesOf(count, 0, false)))
    await site.fill(reports(spanOf(count, 0).until, Math.ceil(REPORTS_ON_EACH * scale)))
    await site.settle()
    const { relayUrl } = await site.start()

    const busiest = Array.from({ length: 500 }, (_, rank) => pubkeyOf(regular(rank)))
    const [[followed]] = [...followers].sort(([, a], [, b]) => Math.abs(a - FOLLOWERS) - Math.abs(b - FOLLOWERS))
    const messages = {
      'the 500 busiest authors, a rare kind': request({ authors: busiest, kinds: [RARE_KIND], limit: 20 }),
      'the 500 busiest authors, any kind': request({ authors: busiest, limit: 20 }),
      'the 10 most mentioned keys, a rare kind': request({ '#p': busiest.slice(0, 10), kinds: [RARE_KIND], limit: 20 }),
      'the most mentioned key, any kind': request({ '#p': [busiest[0]], limit: 20 }),
      'kind 30166 among its old versions': request({ kinds: [30_166], limit: 1000 }),
      'the same, by monitor and tag': request({
        kinds: [30_166],
        authors: [pubkeyOf('monitor')],
        '#N': ['42'],
        limit: 1000,
      }),
      'COUNT of followers': JSON.stringify(['COUNT', 'q', { kinds: [3], '#p': [followed] }]),
      'a list of ids': request({ ids: ids.slice(0, 2460) }),
    }
    const figures: Figure[] = []
    for (const [name, message] of Object.entries(messages)) {
      const { ms, events } = await timeAnswers(relayUrl, Array(REPEATS).fill(message))
      figures.push({ name: `${name} (${events} events)`, value: ms, unit: 'ms', atMost: 50 })
    }
    return figures
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default filters
