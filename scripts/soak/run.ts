import { now, pause } from '../../src/runtime/clock.js'
import { messageOf } from '../../src/runtime/problem.js'
import { percentile } from '../bench/measure.js'
import { Ageing } from './ageing.js'
import {
  auditAnswers,
  auditCoverage,
  auditEvents,
  auditOutput,
  auditOverlaps,
  auditRolling,
  type Finding,
  finding,
} from './audit.js'
import { Chance } from './chance.js'
import { Customers } from './customers.js'
import { type Fault, KILLS, PEER_FAULTS, type Stage, UPSETS } from './faults.js'
import { Following } from './following.js'
import { judgeLevelling } from './levelling.js'
import { type Sample, takeSample } from './samples.js'
import type { Site } from './site.js'
import { until } from './until.js'
import type { World } from './world.js'

const JOB_EVERY_MS = 330
const EVENTS_EVERY_MS = 200
const SAMPLE_EVERY_MS = 3000
/** The stretch without kills gets at least this share of the length, however long the kills took. */
const CALM_SHARE = 0.4
const RESUME_SECONDS = { here: 15, elsewhere: 60 }
const ROUTES = ['/', '/health', '/metrics', '/relays', '/monitors', '/policy', '/openapi.json']

export interface Plan {
  seed: string
  minutes: number
  kills: number
  /** One kill and the audit, only to show that the soak still runs. Too short to tell whether anything levels off. */
  isTrial?: boolean
}

/** Kills and other faults in a random order, then faults of a second process, then a stretch without kills. */
export class Run {
  readonly samples: Sample[] = []
  private readonly started = Date.now()
  private readonly stage: Stage
  private readonly ageing: Ageing
  private readonly following: Following
  private readonly traffic = new AbortController()
  private readonly injected = new Map<string, { count: number; wrong: string[]; skipped?: string }>()
  private readonly coverage = { ranges: 0, holes: [] as string[] }

  constructor(
    private readonly plan: Plan,
    site: Site,
    world: World,
  ) {
    const ownRelay = `ws://127.0.0.1:${site.port}`
    const customers = new Customers(world, new Chance(`${plan.seed} jobs`), ownRelay)
    const resumed = { here: [], elsewhere: [] }
    this.stage = { site, world, customers, resumed, chance: new Chance(`${plan.seed} faults`) }
    this.ageing = new Ageing(site, world, customers)
    this.following = new Following(world.ballast, ownRelay)
  }

  private get elapsed(): number {
    return (Date.now() - this.started) / 1000
  }

  async report(): Promise<Record<string, Finding[]>> {
    const { site, world, customers } = this.stage
    site.launch()
    await site.serving()
    const loops = [
      this.repeat(JOB_EVERY_MS, () => customers.order()),
      this.repeat(EVENTS_EVERY_MS, () => world.grow()),
      this.repeat(SAMPLE_EVERY_MS, () => this.sample()),
    ]
    let calmFrom = 0
    const cameBack = await this.attempt('the bot came back by itself after every fault', async () => {
      if (this.plan.isTrial) return this.tryOut()
      await this.storm()
      calmFrom = this.elapsed
      await this.calm()
    })
    this.traffic.abort()
    await Promise.all(loops)
    const audit = cameBack.holds ? await this.audit() : await auditStopped(site, [])
    return {
      Faults: this.faults(),
      Audit: [cameBack, ...audit],
      ...(!this.plan.isTrial && judgeLevelling(this.samples, calmFrom)),
    }
  }

  private async repeat(everyMs: number, step: () => unknown): Promise<void> {
    for (const { signal } = this.traffic; !signal.aborted; await pause(everyMs, signal)) await step()
  }

  private async sample(): Promise<void> {
    try {
      await this.ageing.dateBack()
      this.samples.push(await takeSample(this.stage.site, this.ageing, this.elapsed))
    } catch {
      // The bot or its database is away just now. Too few samples fail the run.
    }
  }

  private async tryOut(): Promise<void> {
    await until('a first sample', async () => this.samples.length > 0)
    await this.inject(...Object.entries(KILLS)[0])
  }

  private async storm(): Promise<void> {
    const { chance } = this.stage
    const kinds = Object.entries(KILLS)
    const kills = Array.from({ length: this.plan.kills }, (_, index) => kinds[index % kinds.length])
    for (const [name, fault] of chance.shuffle([...kills, ...Object.entries(UPSETS)])) {
      await pause(chance.between(0, 4000))
      await this.inject(name, fault)
    }
    for (const [name, fault] of Object.entries(PEER_FAULTS)) await this.inject(name, fault)
  }

  private async calm(): Promise<void> {
    const { chance } = this.stage
    const length = this.plan.minutes * 60
    const end = Math.max(length, this.elapsed + length * CALM_SHARE)
    for (let round: [string, Fault][] = []; this.elapsed < end; await pause(chance.between(10_000, 25_000))) {
      if (round.length === 0) round = chance.shuffle(Object.entries(UPSETS))
      await this.inject(...(round.pop() as [string, Fault]))
    }
  }

  private async inject(name: string, fault: Fault): Promise<void> {
    const { site, customers } = this.stage
    const tally = this.injected.get(name) ?? { count: 0, wrong: [] }
    this.injected.set(name, tally)
    console.log(`${this.elapsed.toFixed(0).padStart(5)} s  ${name} (${customers.waiting.length} jobs waiting)`)
    try {
      tally.skipped = (await fault(this.stage)) || undefined
    } catch (error) {
      tally.wrong.push(messageOf(error))
    }
    tally.count++
    await site.serving()
    await this.noteCoverage()
    await this.following.tryAfter(name)
  }

  /** After every fault, before later syncs can fill a hole. */
  private noteCoverage(): Promise<void> {
    return until('the database to answer', async () => {
      const { ranges, holes } = await auditCoverage(this.stage.site.sql, this.stage.world.archived)
      this.coverage.ranges += ranges
      this.coverage.holes.push(...holes)
      return true
    })
  }

  private async attempt(what: string, work: () => Promise<unknown>): Promise<Finding> {
    try {
      await work()
      return { what, seen: '', holds: true }
    } catch (error) {
      return { what, seen: messageOf(error), holds: false }
    }
  }

  private faults(): Finding[] {
    return [...this.injected]
      .sort(([a], [b]) => a.localeCompare(b))
      .map(([what, { count, wrong, skipped }]) =>
        skipped ? { what, seen: skipped, holds: undefined } : finding(what, count, 'injected', wrong),
      )
  }

  private async audit(): Promise<Finding[]> {
    const { site, world, customers, resumed } = this.stage
    const { sql } = site
    const [{ count: owed }] = await sql`select count(*) from outbox`
    console.log(`auditing, with ${customers.waiting.length} jobs and ${owed} deliveries outstanding`)
    const isEmpty = (what: string, rows: () => PromiseLike<unknown[]>): Promise<Finding> =>
      this.attempt(what, () => until('that', async () => (await rows()).length === 0))
    const lagging = now() - 90
    const drained = [
      await isEmpty('no job is left unfinished', async () => [
        ...customers.waiting,
        ...(await sql`select from jobs where finished_ms is null`),
      ]),
      await isEmpty('nothing is stuck in the outbox', () => sql`select from outbox`),
      await isEmpty(
        'the archive has caught up with every relay, from its horizon on',
        () => sql`
          select from archive_relays left join sync_coverage on relay_id = id and filter_key = 'all', archive_state
          where not coalesce(covered + unwanted @> int8range(coalesce(horizon, 0), ${lagging}::bigint), false)`,
      ),
      await isEmpty(
        'every relay is still being checked',
        () => sql`select from relays where next_check_at < ${lagging}::bigint`,
      ),
    ]
    await this.ageing.noteAnswers()
    await this.noteCoverage()
    const resumption = (['here', 'elsewhere'] as const).map((where) => ({
      what: `interrupted jobs resume ${where} within ${RESUME_SECONDS[where]} s`,
      seen: `${resumed[where].length} times; median ${percentile(resumed[where], 0.5)} s, most ${percentile(resumed[where], 1)} s`,
      holds: resumed[where].length > 0 ? Math.max(...resumed[where]) <= RESUME_SECONDS[where] : undefined,
    }))
    const pages = await Promise.all(ROUTES.map(async (route) => (await site.get(route)).text()))
    return [
      ...auditAnswers(customers, this.ageing.storedAnswers),
      finding('every range marked covered is whole', this.coverage.ranges, 'ranges', this.coverage.holes),
      ...(this.plan.isTrial ? [] : await auditRolling(site, this.samples)),
      this.following.finding,
      await auditEvents(sql),
      ...drained,
      auditOverlaps(world),
      ...resumption,
      ...(await auditStopped(site, pages)),
    ]
  }
}

async function auditStopped(site: Site, pages: string[]): Promise<Finding[]> {
  const code = await site.end(site.bot, 'SIGTERM')
  const holds = code === 0 && site.postmaster === undefined
  await Promise.all(site.bots.map((bot) => site.end(bot, 'SIGKILL')))
  return [
    { what: 'SIGTERM stops the bot and Postgres', seen: `code ${code}`, holds },
    ...(await auditOutput(site, pages)),
  ]
}
