import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import { type Job, priceOf } from '../../jobs/job.js'
import { TAKEN, type Verdict } from '../../jobs/verdicts.js'
import { orderTags, readOrder } from '../../nostr/job-request.js'
import { HOUR } from '../../runtime/clock.js'
import { sats } from '../../runtime/wording.js'
import type { Budget } from '../../shares/budget.js'
import { dropQuestion, endIdleness, markOpened, openedAmong } from '../../store/jobs/messages.js'
import { holdsSecretKey, secretKeyRefusal } from '../secret-keys.js'
import { type Command, commandText, helpLines, readCommand } from './command.js'
import type { Letters } from './letters.js'
import { openQuestion } from './questions.js'
import { type Heard, type Saying, Talk } from './talk.js'
import { type Remark, understand, type Wish } from './understanding.js'

/** An automatic reply may read like a command. Left unanswered once, it stops. */
const REPEATS_PER_HOUR = 30

const HINT = 'Write "help" to see what I can do.'
const SAID = {
  unknown: `I did not understand that. ${HINT}`,
  greeting: `Hello! ${HINT}`,
  thanks: 'You are welcome.',
  yes: `I have no open question for you. ${HINT}`,
  no: 'All right, I will start nothing. To end alerts, write "unwatch".',
}

/** Makes a job of a command. */
export type Start = (command: Command) => Promise<Verdict>

/** Decides what each message gets: a job, a question, or a few words. */
export class Conversation {
  private readonly talk: Talk
  private readonly repeats: Budget
  /** For each sender, the end of the latest of their messages that are being answered. */
  private readonly answering = new Map<string, Promise<unknown>>()

  constructor(
    private readonly context: Context,
    private readonly jobs: readonly Job[],
    letters: Letters,
  ) {
    this.talk = new Talk(context, letters)
    this.repeats = context.shares.budget('repeated-messages', { limit: REPEATS_PER_HOUR, windowSeconds: HOUR })
  }

  /** One sender's messages are answered one after another. False if nothing was stored for this one. */
  answer(message: Heard, start: Start): Promise<boolean> {
    const { sender } = message
    const decide = (): Promise<boolean> => this.decide(message, start)
    const answered = (this.answering.get(sender) ?? Promise.resolve()).then(decide, decide)
    this.answering.set(sender, answered)
    return answered.finally(() => this.answering.get(sender) === answered && this.answering.delete(sender))
  }

  private async decide(message: Heard, start: Start): Promise<boolean> {
    const { context, talk } = this
    const { sender, text, isToGroup } = message
    if (await holdsSecretKey(context, text, sender)) {
      const lines = [`⚠️ Careful: ${secretKeyRefusal(false).message}.`]
      return this.mayRepeat(message, 'secret key') && talk.reply(message, { lines, isOwed: true })
    }
    const meant = understand(text, this.jobs, sender)
    // In a group, most of what is said is not meant for the bot.
    if (isToGroup && (typeof meant === 'string' || meant.certainty !== 'sure')) return false
    if (typeof meant === 'string') return this.remark(message, meant, start)
    const question = this.questionFor(meant)
    return question ? talk.reply(message, question) : this.run(message, meant.command, start)
  }

  private async remark(message: Heard, remark: Remark, start: Start): Promise<boolean> {
    const { context, jobs, talk } = this
    const { sql } = context.db
    const help = helpLines(jobs, context.config)
    if (remark === 'help')
      return this.mayRepeat(message, remark) && talk.reply(message, { lines: [], help, isOwed: true })
    if (remark === 'no') await dropQuestion(sql, message)
    if (remark === 'yes') {
      // Another wrap of a "yes" that has been used must not answer a later question.
      if ((await openedAmong(sql, [message.id])).size > 0) return true
      const command = readCommand((await openQuestion(context, message)) ?? '', jobs)
      if (command) {
        await this.run(message, command, start)
        await markOpened(sql, { id: message.id, created_at: message.writtenAt })
        return true
      }
    }
    const isLost = remark === 'unknown' || remark === 'greeting'
    return talk.reply(message, { lines: [SAID[remark]], help: isLost ? help : undefined })
  }

  /** A guess starts nothing that costs money or cannot be undone. */
  private questionFor({ command, certainty }: Wish): Saying | undefined {
    if (certainty === 'sure') return undefined
    const { job } = command
    const params = job.params.safeParse(readOrder(orderTags(command)).params)
    const price = params.success ? priceOf(job, params.data, this.context.config.dvm.prices) : 0
    if (certainty === 'likely' && !price && !job.isIrreversible) return undefined
    const offers = commandText(command)
    const cost = price ? ` It costs ${sats(price)}.` : ''
    return { offers, lines: [`Did you mean "${offers}"? ${job.about}${cost}`, 'Write "yes" to start it.'] }
  }

  private async run(message: Heard, command: Command, start: Start): Promise<boolean> {
    if (!this.mayRepeat(message, message.text)) return true
    const { sql } = this.context.db
    const verdict = await start(command)
    if (verdict.isUntold)
      await this.talk.reply(message, { lines: [`Sorry: ${verdict.message.replace(/^[a-z-]+: /, '')}`] })
    else if (verdict === TAKEN) await Promise.all([dropQuestion(sql, message), endIdleness(sql, message)])
    return true
  }

  private mayRepeat({ id, sender }: Heard, words: string): boolean {
    return this.repeats.take(hash('sha256', `${sender} ${words}`, 'base64'), { sharedAs: id })
  }
}
