import { inject, type TestContext } from 'vitest'
import { connect } from '../../src/store/database.js'
import { installation } from './bot.js'
import { makeEvent, makeKey } from './events.js'
import { createDatabase } from './postgres.js'
import { type RelayOptions, startRelay } from './relay.js'

export const [CHECK, SYNC, LIST] = [5760, 5761, 5762]

export const hasLogged = (bot: { logs: object[] }, text: string) => JSON.stringify(bot.logs).includes(text)

/** What a test sets up through this ends with it. It takes the test's context, since these tests run side by side. */
export async function rig({ onTestFinished, expect }: TestContext) {
  async function relay(options: RelayOptions = {}) {
    const started = await startRelay(options)
    onTestFinished(() => started.stop())
    return started
  }
  const home = await relay()

  function install(settings: object = {}, env: Record<string, string> = {}) {
    const site = installation({ nostr: { relays: [home.url] }, ...settings }, env)
    onTestFinished(site.remove)
    return site
  }

  /** A fresh database on the tests' shared server. */
  async function database() {
    const created = await createDatabase(inject('postgresUrl'))
    onTestFinished(created.drop)
    return created
  }

  function open(url: string) {
    const sql = connect(url, 1)
    onTestFinished(() => sql.end({ timeout: 0 }))
    return sql
  }

  function ask(kind: number, url?: string, params: Record<string, string | number> = {}) {
    const tags = Object.entries(params).map(([name, value]) => ['param', name, String(value)])
    const request = makeEvent({ kind, tags: url ? [['i', url, 'url'], ...tags] : tags }, makeKey())
    home.add(request)
    return request
  }

  /** The distinct results and errors that the home relay holds for a request. */
  const answersTo = ({ id }: { id: string }) =>
    home.find({ '#e': [id] }).filter(({ kind, tags }) => kind !== 7000 || tags.some((tag) => tag[1] === 'error'))

  /** Waits for the answer, which must be the only one, and a result. */
  async function resultOf(request: { id: string; kind: number }) {
    await expect.poll(() => answersTo(request).length, { timeout: 120_000 }).toBeGreaterThan(0)
    expect(answersTo(request)).toMatchObject([{ kind: request.kind + 1000 }])
    return JSON.parse(answersTo(request)[0].content)
  }

  /** A relay that answers no read until `release()`, which keeps a job in flight for as long as a test needs. */
  async function holdingRelay(options: RelayOptions = {}) {
    const held: (() => void)[] = []
    const holding = await relay({
      ...options,
      intercept: (message, peer) => message[0] === 'REQ' && held.push(() => peer.handle(message)) > 0,
    })
    const release = () => {
      holding.set({ intercept: undefined })
      for (const answer of held) answer()
    }
    return { url: holding.url, reached: () => expect.poll(() => held.length).toBeGreaterThan(0), release }
  }

  return { expect, home, relay, install, database, open, ask, answersTo, resultOf, holdingRelay }
}
