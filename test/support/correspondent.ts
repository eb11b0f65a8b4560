import * as nip17 from 'nostr-tools/nip17'
import { decrypt, encrypt } from './customer.js'
import { makeEvent, makeKey } from './events.js'

/** Someone who chats with the bot at `botKey` as nostr-tools does it, and shares no code with the product. */
export function correspondent(botKey: string, scheme: 'nip17' | 'nip04' = 'nip17', key = makeKey()) {
  const opened = new Map()
  const open = (event) =>
    event.kind === 4
      ? { ...event, content: decrypt('nip04', key, event.pubkey, event.content) }
      : nip17.unwrapEvent(event, key.secret)

  /** The event that carries `text`. */
  const write = (text: string) =>
    scheme === 'nip17'
      ? nip17.wrapEvent(key.secret, { publicKey: botKey }, text)
      : makeEvent({ kind: 4, tags: [['p', botKey]], content: encrypt('nip04', key, botKey, text) }, key)

  /** What the bot has written to them on that relay, in their scheme, oldest first. */
  const read = (relay): string[] =>
    relay
      .find({ kinds: [scheme === 'nip17' ? 1059 : 4], '#p': [key.pubkey] })
      .map((event) => opened.get(event.id) ?? opened.set(event.id, open(event)).get(event.id))
      .filter(({ pubkey }) => pubkey === botKey)
      .sort((a, b) => a.created_at - b.created_at)
      .map(({ content }) => content)

  /** Their kind 10050. */
  const inboxAt = (...urls: string[]) => makeEvent({ kind: 10050, tags: urls.map((url) => ['relay', url]) }, key)

  return { key, write, read, inboxAt }
}
