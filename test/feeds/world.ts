import { now } from '../../src/runtime/clock.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { makeEvent, makeKey } from '../support/events.js'

export const keys = (count: number) => Array.from({ length: count }, () => makeKey())
export const note = (key, age = 600, fields = {}) => makeEvent({ created_at: now() - age, ...fields }, key)
export const list = (key, kind: number, tags: string[][]) => makeEvent({ kind, tags, content: '' }, key)
export const follows = (key, people) =>
  list(
    key,
    3,
    people.map(({ pubkey }) => ['p', pubkey]),
  )

export const respond = (key, target, kind = 7, content = '+') =>
  makeEvent(
    {
      kind,
      content,
      created_at: now() - 5,
      tags: [
        ['e', target.id],
        ['p', target.pubkey],
      ],
    },
    key,
  )

/** A receipt that names `sender`, for a request that `signer` made. */
export function zap(sender, target, signer = sender) {
  const request = respond(signer, target, 9734, '')
  const tags = [...request.tags, ['P', sender.pubkey], ['description', JSON.stringify(request)]]
  return makeEvent({ kind: 9735, created_at: now() - 5, tags }, makeKey())
}

/** Archives events as seen on each of the relays, or with none as imported. */
export async function seen(sql, events, ...urls: string[]) {
  if (urls.length === 0) await insertEvents(sql, toColumns(events))
  for (const url of urls) await insertEvents(sql, toColumns(events), await archiveRelayId(sql, url, false))
}
