import type { UserSigner } from '../../../src/client/customer-signer.js'
import { now, shortKey } from '../../format.js'
import { button } from '../../widgets.js'
import { forgetSigner, pair, pairedSigner } from './remote-signer.js'
import type { Progress } from './task.js'

const HTTP_AUTH = 27_235
const WAITING = 'Waiting for your signer…'

type Signer = UserSigner & { getPublicKey(): Promise<string> }

/** A paired signer app, or a browser extension. With neither, it shows how to pair, and waits for that. */
export async function anySigner(
  progress: Progress,
  outdated: AbortSignal,
): Promise<{ signer: Signer; pubkey: string }> {
  const paired = pairedSigner(progress)
  // Looked up at each use: extensions add it some time after the page has loaded.
  const signer: Signer = paired ?? (window as { nostr?: Signer }).nostr ?? (await pair(progress, outdated))
  const isApp = signer === pairedSigner(progress)
  progress([WAITING, ' ', isApp && button('Use another', forgetSigner, { class: 'link' })])
  const pubkey = await signer.getPublicKey().catch((error) => {
    if (!isApp || pairedSigner(progress)) throw error
  })
  return pubkey === undefined ? anySigner(progress, outdated) : { signer, pubkey }
}

export async function signerOf(wanted: string, progress: Progress, outdated: AbortSignal): Promise<UserSigner> {
  const { signer, pubkey } = await anySigner(progress, outdated)
  if (pubkey === wanted) return signer
  forgetSigner()
  throw new Error(`only ${shortKey(wanted)} can do this, and your signer holds ${shortKey(pubkey)}`)
}

/** The cipher for a request, where the signer has one: anyone may read an answer in clear on the bot's relay. */
export function cipherOf(signer: UserSigner): 'nip44' | 'nip04' | undefined {
  return signer.nip44 || signer.nip44Encrypt ? 'nip44' : signer.nip04 ? 'nip04' : undefined
}

/** Asks the bot's server in the signer's name (NIP-98). */
export async function signedFetch(path: string, signer: UserSigner): Promise<Response> {
  const tags = [
    ['u', new URL(path, location.href).href],
    ['method', 'GET'],
  ]
  const token = await signer.signEvent({ kind: HTTP_AUTH, created_at: Math.floor(now()), tags, content: '' })
  const response = await fetch(path, { headers: { Authorization: `Nostr ${btoa(JSON.stringify(token))}` } })
  if (!response.ok) throw new Error((await response.json()).error.message)
  return response
}
