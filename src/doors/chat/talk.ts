import type { Context } from '../../context.js'
import type { Lines } from '../../jobs/job.js'
import type { Message } from '../../nostr/direct-message.js'
import { DAY, HOUR, MINUTE, now } from '../../runtime/clock.js'
import type { Budget } from '../../shares/budget.js'
import { PART } from '../../shares/standing.js'
import { markOpened, openedAmong, saveTalk, talkWith } from '../../store/jobs/messages.js'
import { publish } from '../../store/publishing/outbox.js'
import { standings } from '../../store/shares/standings.js'
import type { Letters } from './letters.js'
import { askQuestion } from './questions.js'

const TALKERS_PER_MINUTE = 120
/** Replies in a row that led to no job. The next message is not answered, and that ends it if a bot wrote it. */
const MOST_IDLE = 12
const QUIET_SECONDS = 10 * MINUTE
const GOING_QUIET = 'In case you are a bot too, I will now answer only commands and "help" for a while.'

/** A message as it came in. */
export interface Heard extends Message {
  cameBy: string[]
}

export interface Saying {
  lines: Lines
  /** The help, which is said in place of `lines` if it has not been for an hour. */
  help?: Lines
  /** The command that a "yes" will stand for. */
  offers?: string
  /** It is said however long the talk has been idle. */
  isOwed?: boolean
}

/** Answers, once, the messages that start no job. */
export class Talk {
  private readonly talkers: Budget

  constructor(
    private readonly context: Context,
    private readonly letters: Letters,
  ) {
    this.talkers = context.shares.budget('helps', { limit: TALKERS_PER_MINUTE })
  }

  /** False if nothing was stored for it. */
  async reply(message: Heard, { lines, help, offers, isOwed }: Saying): Promise<boolean> {
    const { sql: pool } = this.context.db
    const { id, sender, writtenAt, cipher, cameBy } = message
    if ((await openedAmong(pool, [id])).size > 0) return true
    const held = await talkWith(pool, sender)
    const idle = held.talkedAt < now() - DAY ? 0 : held.idle
    if (!isOwed && writtenAt < held.quietUntil) return false
    if (!isOwed && idle >= MOST_IDLE) {
      await saveTalk(pool, sender, { ...held, idle: 0, quietUntil: Math.max(now(), writtenAt) + QUIET_SECONDS })
      return false
    }
    const [standing = 'new'] = await standings(pool, [sender])
    if (!this.talkers.take('all', { sharedAs: sender, part: PART[standing] })) return false

    const isHelping = help !== undefined && (isOwed || held.helpedAt <= now() - HOUR)
    const isLast = !isOwed && idle + 1 === MOST_IDLE
    const recipient = { pubkey: sender, cipher, cameBy, writtenAt: Math.max(now(), writtenAt + 1), answers: id }
    const letter = await this.letters.write(recipient, [...(isHelping ? help : lines), isLast && GOING_QUIET])
    const after = {
      ...held,
      idle: isOwed ? idle : idle + 1,
      talkedAt: now(),
      helpedAt: isHelping ? now() : held.helpedAt,
    }
    if (offers) await askQuestion(this.context, message, offers)
    await pool.begin(async (sql) => {
      if (!(await markOpened(sql, { id, created_at: writtenAt }))) return
      await saveTalk(sql, sender, after)
      await publish(sql, [letter])
    })
    return true
  }
}
