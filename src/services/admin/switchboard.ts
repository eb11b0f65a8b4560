import type { Context } from '../../context.js'
import { type Component, ONCE } from '../../runtime/component.js'
import type { Manager } from '../../runtime/manager.js'
import { Problem } from '../../runtime/problem.js'
import { suggest } from '../../runtime/suggest.js'

const CHANNEL = 'relaysonde_switch'

/** The services with a loop of their own. All else is on the way by which an admin's request comes in or is answered. */
export const LOOPS = ['finder', 'monitor', 'synchronizer', 'consensus', 'rank'] as const
export type Loop = (typeof LOOPS)[number]

/** Switches loops on and off while the bot runs, in every process that shares the database. */
export class Switchboard implements Component {
  /** Those that this process may run: `--only` leaves the others to other processes. */
  allowed: readonly string[] = LOOPS
  private stopListening?: () => void

  constructor(
    private readonly context: Context,
    private readonly manager: Manager,
  ) {}

  async enable(): Promise<void> {
    const { cluster, db, log } = this.context
    this.stopListening = await db.listen(CHANNEL, (payload) => {
      const [from, name, state] = payload.split(' ')
      const loop = LOOPS.find((known) => known === name)
      if (from === cluster.id || !loop) return
      this.set(loop, state === 'on').catch((err) => log.error({ component: loop, err }, 'could not be switched'))
    })
  }

  disable(): void {
    this.stopListening?.()
  }

  async switchEverywhere(name: string, isOn: boolean): Promise<void> {
    const { cluster, db, log } = this.context
    const loop = LOOPS.find((known) => known === name)
    if (!loop && Object.hasOwn(this.manager.statuses(), name)) {
      throw new Problem('restricted', `${name} is on your own way back in; only ${LOOPS.join(', ')} can be switched`)
    }
    if (!loop) throw new Problem('invalid', `no such component; ${suggest(name, LOOPS)}`)
    await this.set(loop, isOn)
    await db.sql.notify(CHANNEL, `${cluster.id} ${loop} ${isOn ? 'on' : 'off'}`)
    log.info({ component: loop }, `switched ${isOn ? 'on' : 'off'} by an admin`)
  }

  /** In this process. With its loop off, a service stays ready for jobs. */
  async set(loop: Loop, isWanted: boolean): Promise<void> {
    const isOn = isWanted && this.allowed.includes(loop)
    if (isOn !== (this.manager.statuses()[loop]?.state === 'enabled')) await this.manager.disable(loop)
    await this.manager.enable(loop, isOn ? undefined : ONCE)
  }
}
