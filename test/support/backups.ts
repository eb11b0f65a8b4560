import { onTestFinished } from 'vitest'
import { backup } from '../../handlers/backup.js'
import { recover } from '../../handlers/recover.js'
import { restore } from '../../handlers/restore.js'
import { Later } from '../../src/jobs/job.js'
import { pause } from '../../src/runtime/clock.js'
import { ONCE } from '../../src/runtime/component.js'
import { Backups } from '../../src/services/backup/backups.js'
import { StandingBackups } from '../../src/services/backup/standing/standing-backups.js'
import { Restores } from '../../src/services/restore/restores.js'
import { Synchronizer } from '../../src/services/synchronizer/synchronizer.js'
import { insertJobs } from '../../src/store/jobs/jobs.js'
import { enabled, testContext } from './context.js'
import { makeEvent } from './events.js'
import { startRelay } from './relay.js'

export async function testRelay(options = {}) {
  const started = await startRelay(options)
  onTestFinished(() => started.stop())
  return started
}

export const strangers = (count: number, from = 0) =>
  Array.from({ length: count }, (_, n) => (from + n).toString(16).padStart(64, '0'))

export const followList = (key, count: number, created_at: number, more = []) =>
  makeEvent({ kind: 3, created_at, content: '', tags: [...strangers(count).map((each) => ['p', each]), ...more] }, key)

export const relayList = (key, relays, created_at = 1000) =>
  makeEvent({ kind: 10002, created_at, content: '', tags: relays.map(({ url }) => ['r', url]) }, key)

/** The handlers of backup, restore and recover on real services, without a door. `letters` gets what is written unasked. */
export async function backupRig(settings = {}) {
  const home = await testRelay()
  const context = await testContext({
    nostr: { relays: [home.url] },
    synchronizer: { concurrency: { workers: 1 } },
    dvm: { rate_limit: { per_host_per_minute: 10_000 } },
    ...settings,
  })
  const synchronizer = await enabled(new Synchronizer(context), ONCE)
  const letters: { pubkey: string; text: string }[] = []
  const text = (lines) => lines.filter((line) => typeof line === 'string').join('\n')
  const write = async ({ pubkey }, lines) => {
    letters.push({ pubkey, text: text(lines) })
    return { event: makeEvent(), relays: [] }
  }
  const abilities = {
    ...context,
    backups: new Backups(context, synchronizer),
    restores: await enabled(new Restores(context)),
    standing: await enabled(new StandingBackups({ context, synchronizer }, { write }), ONCE),
    ownRelayUrl: () => null,
  }

  /** Encrypted, as by direct message. The result has `said`, and `announced` for what was told before it. */
  async function run(job, { pubkey: customer }, input, given = {}, onAnnounce = () => {}) {
    const { id } = makeEvent()
    const params = job.params.parse(given)
    const row = { id, door: 'chat', name: job.name, customer, askedAt: 0, isPrivate: true, record: {}, isLight: false }
    await insertJobs(context.db.sql, [{ ...row, standing: 'regular' }])
    let announced: string | undefined
    const announce = async (lines) => {
      announced = text(lines)
      onAnnounce()
    }
    const { signal } = new AbortController()
    const call = {
      ...row,
      input,
      params,
      standing: 'regular',
      notes: {},
      signal,
      announce,
      progress() {},
      mayDial: () => true,
    }
    await job.precheck?.(call, abilities)
    let result = await job.run(call, abilities)
    while (result instanceof Later) result = await pause(50).then(() => job.resume(id, result.soFar, abilities))
    const reader = { customer, params, pageUrl: 'https://bot.example.com/', reachedBy: [] }
    return {
      ...job.result.parse(result),
      said: text(job.say(result, reader)),
      announced,
      offer: job.offer?.(result, reader),
    }
  }

  return {
    context,
    home,
    letters,
    standing: abilities.standing,
    backUp: (key, params?, person?) => run(backup, key, person && { pubkey: person.pubkey, hints: [] }, params),
    recover: (key, params?) => run(recover, key, undefined, params),
    restore: (key, relays, params?, onAnnounce?) =>
      run(
        restore,
        key,
        relays.map(({ url }) => new URL(url).href),
        params,
        onAnnounce,
      ),
  }
}
