import { z } from '@hono/zod-openapi'
import { npubEncode } from 'nostr-tools/nip19'
import type { Context } from '../../context.js'
import { advertised } from '../../doors/nip90/announcements.js'
import { exampleOf } from '../../jobs/example.js'
import { listedHomeRelays } from '../../net/unlisted.js'
import { DAY, MINUTE, now } from '../../runtime/clock.js'
import { VERSION } from '../../runtime/package.js'
import { Problem } from '../../runtime/problem.js'
import { publicUrl } from '../../runtime/secrets.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import { auditSchema } from '../../shapes/audit.js'
import { activitySchema, type BotStatus, botStatusSchema, relayDossierSchema } from '../../shapes/bot-status.js'
import { relayQuerySchema, reportQuerySchema } from '../../shapes/relay-state.js'
import { typedInteger } from '../../shapes/typed-input.js'
import { archiveGrowth, archiveTotals } from '../../store/archive/archive-stats.js'
import { relayCoverage } from '../../store/archive/coverage.js'
import { jobCounts, jobLatency, recentPublicJobs } from '../../store/jobs/job-stats.js'
import { lastComputation } from '../../store/people/rank.js'
import { latestAudit } from '../../store/relays/audits.js'
import { lastDocument, latestCheck } from '../../store/relays/checks.js'
import { relayCounts } from '../../store/relays/relays.js'
import { selectTotals } from '../../store/status/totals.js'
import type { ApiParts } from './parts.js'
import { type App, BAD_REQUEST, failure, json } from './replies.js'

const TOTALS_WAIT_MS = 5000
const RECENT_JOBS = 30
const BEST_RELAY = relayQuerySchema.parse({ readable: true, limit: 1 })

/** It answers with the database down too, which is when it is needed most. */
export function addSummaryRoute(app: App, { config, db, supervisor, archive }: Context, parts: ApiParts): void {
  const startedAt = now()
  const count = async (): Promise<BotStatus['totals']> => ({
    ...(await selectTotals(db.sql)),
    archive: {
      ...(await archiveTotals(db.sql)),
      ...(await archive.horizons()),
      people: (await lastComputation(db.sql))?.people ?? 0,
    },
    jobs: await jobCounts(db.sql),
  })
  /** What the examples are about: a relay that is known to serve anyone. */
  let sampleRelay: string | undefined
  const survey = async (): Promise<BotStatus['totals']> => {
    sampleRelay = (await parts.answers.findRelays(BEST_RELAY)).relays[0]?.url
    return count()
  }
  // Callers that come together share one count, so a flood costs one connection.
  let counting: Promise<BotStatus['totals']> | undefined
  const totals = (): Promise<BotStatus['totals']> => {
    counting ??= withSignal({ timeoutMs: TOTALS_WAIT_MS }, (signal) => abortable(survey(), signal))
      .catch((error) => {
        // A database that is slow to count is the cluster's to judge.
        if (error?.name !== 'TimeoutError') supervisor.report('api', 'counting for the status', error)
        return null
      })
      .finally(() => {
        counting = undefined
      })
    return counting
  }

  app.openapi(
    {
      method: 'get',
      path: '/status',
      summary: 'Who the bot is, how it is, what it offers and what it holds',
      responses: { 200: json(botStatusSchema, 'Also while it is degraded') },
    },
    async (c) => {
      const { ready, body } = parts.health()
      const counted = await totals()
      const npub = body.pubkey && npubEncode(body.pubkey)
      const homeRelays = listedHomeRelays(config).map(publicUrl)
      const samples = { relay: sampleRelay ?? homeRelays[0] ?? 'wss://relay.example.com', person: npub ?? '' }
      const status: BotStatus = {
        ...body,
        ready,
        name: config.profile.name,
        version: VERSION,
        npub,
        startedAt,
        homeRelays,
        jobs: advertised(config.dvm.enabled ? parts.jobs : [], config).map((job) => ({
          name: job.name,
          kind: job.kind,
          about: job.about,
          millisats: config.dvm.prices[job.name] ?? 0,
          example: exampleOf(job, samples),
        })),
        totals: counted,
      }
      return c.json(status, 200)
    },
  )
}

export function addDetailRoutes(app: App, { db }: Context, answers: ApiParts['answers']): void {
  app.openapi(
    {
      method: 'get',
      path: '/status/activity',
      summary: "Relays online and the archive's size over time, and the last day's jobs",
      request: { query: z.object({ days: typedInteger(1, 365).default(7).describe('Days of history') }) },
      responses: { 200: json(activitySchema, 'Each series oldest first'), 400: BAD_REQUEST },
    },
    async (c) => {
      const { days } = c.req.valid('query')
      const { sql } = db
      const counts = await relayCounts(sql, days)
      const activity = {
        relays: counts.map(({ hour, known, online }) => ({ at: hour, known, online })),
        archive: await archiveGrowth(sql, now() - days * DAY),
        latency: await jobLatency(sql, now() - DAY, 10 * MINUTE),
        recentJobs: await recentPublicJobs(sql, RECENT_JOBS),
      }
      return c.json(activity, 200)
    },
  )

  app.openapi(
    {
      method: 'get',
      path: '/relays/audit',
      summary: "A relay's latest audit, as the audit-relay job gives it",
      request: { query: reportQuerySchema.pick({ url: true }) },
      responses: { 200: json(auditSchema, 'Found'), 400: BAD_REQUEST, 404: failure('It has not been audited') },
    },
    async (c) => {
      const { url } = c.req.valid('query')
      const audit = await latestAudit(db.sql, url)
      if (!audit) throw new Problem('not-found', `${url} has not been audited; an audit-relay job does it now`)
      return c.json(audit, 200)
    },
  )

  app.openapi(
    {
      method: 'get',
      path: '/status/relay',
      summary: "One relay's report, our latest check and audit, each monitor's view, and its coverage in the archive",
      request: { query: reportQuerySchema },
      responses: { 200: json(relayDossierSchema, 'What is not known is null or empty'), 400: BAD_REQUEST },
    },
    async (c) => {
      const { url, days } = c.req.valid('query')
      const report = await answers.relayReport({ url, days }).catch((error) => {
        if (error instanceof Problem && error.code === 'not-found') return null
        throw error
      })
      const dossier = {
        url,
        report,
        check: (await latestCheck(db.sql, url))?.check ?? null,
        document: await lastDocument(db.sql, url),
        audit: await latestAudit(db.sql, url),
        opinions: await answers.opinions(url),
        archive: (await relayCoverage(db.sql, url)) ?? null,
      }
      return c.json(dossier, 200)
    },
  )
}
