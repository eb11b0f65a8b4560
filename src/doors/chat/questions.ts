// A command that waits for its sender's "yes". A person has one at a time, and any other command takes its place.
import type { Context } from '../../context.js'
import type { Message } from '../../nostr/direct-message.js'
import { HOUR, now } from '../../runtime/clock.js'
import { questionTo, saveQuestion } from '../../store/jobs/messages.js'
import { unlessSignerAway } from '../sealed-tags.js'

const OPEN_SECONDS = HOUR

/** In answer to a message. The command is stored encrypted, as a job's is. */
export async function askQuestion(
  { db, signer }: Context,
  { id, sender, cipher, writtenAt }: Pick<Message, 'id' | 'sender' | 'cipher' | 'writtenAt'>,
  command: string,
): Promise<void> {
  const sealed = await signer.encrypt(cipher, sender, command)
  await saveQuestion(db.sql, sender, { cipher, sealed, answers: id, after: writtenAt, askedAt: now() })
}

/** The command that this message can answer. An older one, which a relay held back, answers none. */
export async function openQuestion(
  { db, signer }: Context,
  { sender, writtenAt }: Message,
): Promise<string | undefined> {
  const question = await questionTo(db.sql, sender)
  if (!question || writtenAt < question.after || question.askedAt < now() - OPEN_SECONDS) return undefined
  return signer.decrypt(question.cipher, sender, question.sealed).catch(unlessSignerAway)
}
