import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { pause } from '../../../src/runtime/clock.js'
import { Problem } from '../../../src/runtime/problem.js'
import { Bunker } from '../../../src/services/signer/bunker.js'
import { SignerQueue } from '../../../src/services/signer/signer-queue.js'
import { SignerSlot } from '../../../src/services/signer/signer-slot.js'
import { type BunkerOptions, startBunker } from '../../support/bunker.js'
import { testContext } from '../../support/context.js'
import { isGenuine, makeKey } from '../../support/events.js'
import { forTest, refusingHost } from '../../support/network.js'
import { scratchFolder } from '../../support/scratch.js'

const user = makeKey()
const draft = (content = '', kind = 1) => ({ kind, created_at: 1_700_000_000, tags: [], content })

async function scene(options: BunkerOptions = {}) {
  const folder = scratchFolder()
  onTestFinished(folder.remove)
  const context = await testContext({ data_dir: folder.path })
  const remote = await forTest(startBunker(user, options))
  const signer = new SignerSlot()
  let bunker: Bunker
  onTestFinished(() => bunker?.disable())
  const restart = async (url = remote.url) => {
    bunker?.disable()
    bunker = new Bunker(signer, context, url, [6760])
    await bunker.enable()
    expect(await signer.sign(draft())).toSatisfy((event) => isGenuine(event) && event.pubkey === user.pubkey)
  }
  const asked = (method: string) => remote.requests.filter((request) => request.method === method)
  return { context, folder, remote, signer, restart, asked }
}

test.each([
  ['ignores a spent secret', () => ({ ignores: true })],
  ['moves to another relay', () => ({ moves: true })],
  ['has a relay that is down', async () => ({ otherRelay: `ws://${await refusingHost()}` })],
])('a signer that %s is paired once, and found at the next start', async (_, options) => {
  const { remote, restart, asked } = await scene(await options())
  await restart()
  await restart()
  expect(asked('connect')).toMatchObject([
    {
      params: [remote.pubkey, 'only-once-secret', expect.stringContaining('sign_event:6760'), '{"name":"Relaysonde"}'],
    },
  ])
})

test('a bot that has only its client key, as earlier versions left it, needs no new secret', async () => {
  const { folder, restart } = await scene({ ignores: true })
  await restart()
  rmSync(join(folder.path, 'bunker-pairing.json'))
  await restart()
})

test('a wrong secret is refused, and the right one works afterwards, with a link to approve it in the log', async () => {
  const { context, remote, restart } = await scene({ asksApproval: true })
  await expect(restart(remote.url.replace('only-once', 'wrong'))).rejects.toThrow(/refused: unknown client/)
  await restart()
  expect(context.logs.map(({ msg }) => msg)).toContain("approve the bot's connect at https://signer.example/ok")
})

test('a slow signer gets every report at its own pace, and an answer goes first', async () => {
  let refusals = 2
  const refuse = ({ content }) => (content === '3' && refusals-- > 0 ? 'rate-limited: slow down' : undefined)
  const { signer, restart, asked } = await scene({ signMs: 10, refuse })
  await restart()
  const reports = Array.from({ length: 40 }, (_, n) => signer.sign(draft(`${n}`, 30166), { isBackground: true }))
  await signer.sign(draft('', 6760))
  expect((await Promise.all(reports)).filter(isGenuine)).toHaveLength(40)
  expect(asked('sign_event').findIndex(({ params }) => JSON.parse(params[0]).kind === 6760)).toBeLessThan(6)
})

test('a request that was lost is made again, but with the signer away all that wait fail at once', async () => {
  const queue = new SignerQueue()
  const answers = [pause(20).then(() => undefined), 'second']
  const lost = queue.run(async () => answers.shift())
  expect([await queue.run(async () => 'other'), await lost]).toEqual(['other', 'second'])

  let sent = 0
  const all = await Promise.allSettled(
    Array.from({ length: 50 }, () => queue.run(() => pause(5).then(() => void sent++))),
  )
  expect(new Set(all.map(({ reason }) => reason.code))).toEqual(new Set(['unavailable']))
  expect([sent < 5, queue.isAnswering]).toEqual([true, false])

  const refusal = new Problem('restricted', 'user rejected')
  await expect(queue.run(() => Promise.reject(refusal))).rejects.toBe(refusal)
  expect(queue.isAnswering).toBe(true)
})
