import { describe, expect, onTestFinished, test } from 'vitest'
import { ask } from '../../src/client/index.js'
import { connect } from '../../src/store/database.js'
import { installation } from '../support/bot.js'
import { testDatabase } from '../support/database.js'
import { PGBOUNCER_MISSING, startPgBouncer } from '../support/debian-postgres.js'
import { makeEvents } from '../support/events.js'
import { forTest } from '../support/network.js'
import { startRelay } from '../support/relay.js'

async function behindPooler(settings = {}) {
  const direct = await testDatabase({ empty: true })
  const { url } = await forTest(startPgBouncer(direct.url, settings))
  const site = installation({}, { DATABASE_URL: url })
  onTestFinished(site.remove)
  return { url, site, direct }
}

describe.skipIf(PGBOUNCER_MISSING)("behind Debian's PgBouncer", () => {
  test('with its stock settings the bot works, and queries keep their time limit', async () => {
    const { url, site } = await behindPooler()
    const limited = connect(`${url}?statement_timeout=50`, 1)
    await expect(limited`select pg_sleep(30)`.finally(() => limited.end())).rejects.toMatchObject({ code: '57014' })

    const source = await forTest(startRelay({ events: makeEvents(20) }))
    const bot = await site.start()
    const asking = { relays: [bot.relayUrl], inputs: [source.url] }
    const answers = await Promise.all([ask('sync-range', asking), ask('check-relay', asking)])
    expect(answers).toMatchObject([{ result: { stored: 20 } }, { result: { relays: [{ online: true }] } }])
    expect((await site.run(['export', '--filter', '{"kinds":[1]}'])).stdout.split('\n')).toHaveLength(21)
    expect(await (await fetch(`${bot.url}/health`)).json()).toMatchObject({ status: 'ok' })
  })

  test('transaction mode is refused before anything is written', async () => {
    const { site, direct } = await behindPooler({ pool_mode: 'transaction' })
    expect(await site.run(['start'])).toMatchObject({ code: 1, stderr: expect.stringContaining('pool_mode = session') })
    expect(await direct.sql`select from pg_tables where schemaname = 'public'`).toHaveLength(0)
  })
})
