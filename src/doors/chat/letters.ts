import { generateSecretKey } from 'nostr-tools/pure'
import type { Context } from '../../context.js'
import type { Contact } from '../../jobs/door.js'
import type { Lines } from '../../jobs/job.js'
import { sealMessage } from '../../nostr/direct-message.js'
import { now } from '../../runtime/clock.js'
import { followLetter } from '../../store/publishing/letters.js'
import type { Publication } from '../../store/publishing/outbox.js'
import type { Addresses } from './addresses.js'
import { messageText } from './result-text.js'

/** Without a contact, they are written to by NIP-17: at their kind 10050, or else on their read relays and the home relays. */
export interface Recipient extends Partial<Contact> {
  pubkey: string
  /** Default: now. */
  writtenAt?: number
  /** The id of the message that this answers. */
  answers?: string
  /** A relay that the letter is about, and that may be down: it is not relied on to carry it. */
  despite?: string
  /** How fresh the search for their relays must be. Default: now. */
  asOf?: number
}

/** Every direct message that the bot writes, asked for or not. */
export class Letters {
  constructor(
    private readonly context: Context,
    readonly addresses: Addresses,
  ) {}

  /** Seals and addresses one. Give it to `publish`, in the transaction that records that it was told. */
  async write(recipient: Recipient, lines: Lines): Promise<Publication> {
    const { config, db, signer } = this.context
    const { pubkey, cipher = 'nip44', cameBy = config.nostr.relays, asOf = now(), despite } = recipient
    const { writtenAt = now(), answers } = recipient
    const addressee = { pubkey, cipher, cameBy, asOf }
    const wrapKey = cipher === 'nip44' ? generateSecretKey() : undefined
    const [event, { ways, spare }] = await Promise.all([
      sealMessage({ to: pubkey, cipher, writtenAt, answers, text: messageText(lines) }, signer, wrapKey),
      this.addresses.of(addressee, despite),
    ])
    if (ways.length > 0) await followLetter(db.sql, { id: event.id, tries: 0, wrapKey: wrapKey ?? null, spare })
    return { event, relays: ways }
  }
}
