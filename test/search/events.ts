import { expect } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { Indexer } from '../../src/services/search/indexer.js'
import { readIndex, stalestSegment } from '../../src/store/search/segments.js'
import { hex } from '../support/archive.js'
import { enabled } from '../support/context.js'

const AN_HOUR_AGO = now() - 3600
let serial = 0

/** Unsigned, and by a key of its own unless `fields` name one. The store checks no signature. */
export function note(content: string, fields: object = {}) {
  const id = hex(`searched ${serial++}`)
  return { id, pubkey: hex(id), created_at: AN_HOUR_AGO, kind: 1, tags: [], content, sig: id + id, ...fields }
}

export const profile = (content: object, fields: object = {}) => note(JSON.stringify(content), { kind: 0, ...fields })

export const many = (count: number, make) => Array.from({ length: count }, (_, index) => make(index))

/** Runs the indexer for the rest of the test, and waits until it has nothing left to do. */
export async function indexed(context) {
  const indexer = await enabled(new Indexer(context))
  await caughtUp(context.db.sql)
  return indexer
}

export const caughtUp = (sql) =>
  expect
    .poll(async () => [(await readIndex(sql)).gaps, await stalestSegment(sql)], { timeout: 60_000 })
    .toEqual([[], undefined])
