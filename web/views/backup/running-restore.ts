// A restore goes on for days without the page. The browser keeps its request, to listen for the answer again.
import type { AskOptions, JobResult } from '../../../src/client/browser.js'
import type { UserSigner } from '../../../src/client/customer-signer.js'
import type { NostrEvent } from '../../../src/nostr/event.js'
import { askBot } from '../../ask.js'
import { h } from '../../dom.js'
import { now } from '../../format.js'
import { button } from '../../widgets.js'
import { signerOf } from './signer.js'
import type { Progress } from './task.js'

/** The bot has forgotten a job by then. */
const KEPT_SECONDS = 7 * 86_400

interface Running {
  request: NostrEvent
  /** The bot tells progress only when it changes. */
  words: string
}

const keyOf = (pubkey: string): string => `relaysonde restore ${pubkey}`

export function runningRestore(pubkey: string): Running | undefined {
  const running: Running | null = JSON.parse(localStorage.getItem(keyOf(pubkey)) ?? 'null')
  return running && running.request.created_at > now() - KEPT_SECONDS ? running : undefined
}

/** Starts a restore; without `order`, goes on following the one that runs. */
export async function followRestore(
  pubkey: string,
  order: Pick<AskOptions<'restore'>, 'inputs' | 'params'> | undefined,
  progress: Progress,
  outdated: AbortSignal,
): Promise<JobResult<'restore'>> {
  let running = order ? undefined : runningRestore(pubkey)
  const cancelled = new AbortController()
  const cancel = button('Cancel', () => cancelled.abort(), { class: 'link' })
  const show = (words: string, request = running?.request): void => {
    running = request && { request, words }
    localStorage.setItem(keyOf(pubkey), JSON.stringify(running))
    progress([h('bdi', { class: 'said' }, words), ' It goes on if you close this page. ', cancel])
  }
  if (running) show(running.words)
  // After a reload it is needed only to cancel.
  const signer: UserSigner = order
    ? await signerOf(pubkey, progress, outdated)
    : { signEvent: async (template) => (await signerOf(pubkey, progress, outdated)).signEvent(template) }
  try {
    const { result } = await askBot('restore', {
      ...order,
      resume: running?.request,
      signer,
      signal: cancelled.signal,
      onRequest: (request) => show(running?.words ?? 'The bot has begun.', request),
      onProgress: (words) => words && show(words.replace(/\.?$/, '.')),
    })
    localStorage.removeItem(keyOf(pubkey))
    return result
  } catch (error) {
    if (String(error).includes('the job goes on')) throw error
    localStorage.removeItem(keyOf(pubkey))
    throw cancelled.signal.aborted ? new Error('you cancelled it; what was sent stays') : error
  }
}
