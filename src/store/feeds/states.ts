// Which feeds are offered, for processes that take no jobs themselves.
import type { FeedState } from '../../shapes/feeds.js'
import { readState, writeState } from '../cluster/service-state.js'
import type { Sql } from '../database.js'

export const feedStates = async (sql: Sql): Promise<FeedState[]> =>
  (await readState<FeedState[]>(sql, 'dvm', 'feeds')) ?? []

export const saveFeedStates = (sql: Sql, states: FeedState[]): Promise<void> => writeState(sql, 'dvm', 'feeds', states)
