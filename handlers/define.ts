import { z } from 'zod'
import type { Config } from '../src/config/schema.js'
import type { Job } from '../src/jobs/job.js'
import type { Search } from '../src/people/list-search.js'
import type { Backups } from '../src/services/backup/backups.js'
import type { StandingBackups } from '../src/services/backup/standing/standing-backups.js'
import type { ConsensusAnswers } from '../src/services/consensus/answers.js'
import type { Monitor } from '../src/services/monitor/monitor.js'
import type { Restores } from '../src/services/restore/restores.js'
import type { Synchronizer } from '../src/services/synchronizer/synchronizer.js'
import type { HealthReport } from '../src/shapes/bot-status.js'
import { type Person, typedPerson } from '../src/shapes/person.js'
import type { Plan, PlanQuery } from '../src/shapes/relay-plan.js'
import { typedList, typedRelayUrl } from '../src/shapes/typed-input.js'
import type { ArchiveKeeper } from '../src/store/archive/keeper.js'
import type { Database } from '../src/store/database.js'
import type { Searcher } from '../src/store/search/searcher.js'

/** What a job can do. Handlers import only the services' types, so that a client can load their schemas cheaply. */
export interface Abilities {
  monitor: Pick<Monitor, 'check' | 'audit' | 'assertKnownOperator'>
  synchronizer: Pick<Synchronizer, 'syncRange' | 'seek'>
  restores: Pick<Restores, 'refuseBeyondLimits' | 'plan' | 'begin' | 'state'>
  answers: Pick<ConsensusAnswers, 'listMonitors' | 'findRelays' | 'relayReport' | 'policy' | 'setPolicy'>
  backups: Pick<Backups, 'backUp' | 'seekVersions'>
  standing: Pick<StandingBackups, 'refuseBeyondLimits' | 'begin' | 'end' | 'until'>
  plan(authors: string[], query: PlanQuery, search?: Search): Promise<Plan>
  archive: Pick<ArchiveKeeper, 'horizons' | 'refusal' | 'keep'>
  search: Pick<Searcher, 'find'>
  config: Config
  db: Database
  health(): HealthReport
  switchService(name: string, isOn: boolean): Promise<void>
  /** Where customers reach the bot's own relay. */
  ownRelayUrl(): string | null
}

export function defineJob<const Name extends string, Input, Params extends z.ZodObject, Result>(
  job: Job<Abilities, Input, Params, Result> & { name: Name },
): Job<Abilities, Input, Params, Result> & { name: Name } {
  return job
}

/** Reads the values of the `i` tags, whatever their types. */
export function inputValues<T>(schema: z.ZodType<T>, description: string): z.ZodType<T> {
  return z.preprocess((inputs: { value: string }[]) => inputs.map(({ value }) => value), schema).describe(description)
}

export function relayInputs(max: number): z.ZodType<string[]> {
  const distinct = typedList(typedRelayUrl, max, 'relay, such as wss://relay.example.com').transform((urls) => [
    ...new Set(urls),
  ])
  return inputValues(distinct, `1 to ${max} relay URLs, a person, an event that lists relays, or a job`)
}

export const oneRelay: z.ZodType<string> = inputValues(
  z.tuple([typedRelayUrl], 'give one relay, such as wss://relay.example.com').transform(([url]) => url),
  'one relay URL, a person, an event that lists relays, or a job',
)

/** One person, or none. */
export function personInput(description: string): z.ZodType<Person | undefined> {
  const atMostOne = z.array(typedPerson).max(1, 'give one person, or none')
  return inputValues(
    atMostOne.transform(([person]) => person),
    description,
  )
}

export const relayParam = typedList(typedRelayUrl, 3).optional().describe('Relays to ask besides those that are known')

export const omittedSchema = z.int().optional().describe('Relays that the input named beyond the most that are taken')

export const nextOffsetSchema = z
  .int()
  .optional()
  .describe('Present when the page was cut short to fit in an event: the offset to ask for next')

/** How many of `count` rows to try next, when they did not fit in an event. */
export const fewer = (count: number): number => Math.floor(count * 0.8)
