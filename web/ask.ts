import { generateSecretKey } from 'nostr-tools/pure'
import { type Answer, type AskOptions, ask, type Feedback, type JobName, type Problem } from '../src/client/browser.js'
import { get, ownRelayUrl } from './server.js'

// One key for the visit, so that the limit for each customer applies to this page as to any other client.
const secretKey = generateSecretKey()

type Asking<Name extends JobName> = Omit<AskOptions<Name>, 'relays' | 'provider' | 'onFeedback' | 'onIgnored'> & {
  /** The words are empty when the bot says only that it has begun. */
  onProgress(words: string): void
}

/** Sends a job to the bot that serves this page, on its own relay. Rejects with words for the reader. */
export async function askBot<Name extends JobName>(name: Name, options: Asking<Name>): Promise<Answer<Name>> {
  const { pubkey } = await get('status')
  if (!pubkey) throw new Error('the bot is still starting; try again shortly')
  const onFeedback = ({ status, info, invoice }: Feedback): void => {
    if (invoice) throw new Error('this bot charges for that; ask from a client that can pay')
    if (status === 'processing') options.onProgress(info)
  }
  return ask(name, {
    ...options,
    relays: [ownRelayUrl()],
    provider: pubkey,
    secretKey: options.signer ? undefined : secretKey,
    onFeedback,
    onIgnored: () => options.onProgress('A reply that the bot did not sign was ignored…'),
  }).catch(({ code, message }: Problem) => {
    throw new Error(code === 'unavailable' ? message : `${code}: ${message}`)
  })
}
