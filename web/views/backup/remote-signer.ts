// NIP-46: the key stays in an app, often on the same phone, which is asked through relays.
import { bytesToHex, hexToBytes, randomBytes } from '@noble/hashes/utils.js'
import { type BunkerPointer, BunkerSigner, createNostrConnectURI, parseBunkerInput } from 'nostr-tools/nip46'
import { SimplePool } from 'nostr-tools/pool'
import { generateSecretKey, getPublicKey } from 'nostr-tools/pure'
import { encode } from 'uqr'
import { type Child, h, svg } from '../../dom.js'
import { get, ownRelayUrl } from '../../server.js'
import { copyable } from '../../widgets.js'
import { actionForm, field, type Progress, taskRegion } from './task.js'

const SESSION = 'relaysonde signer'
/** Its user may have to change apps to approve. */
const ANSWER_MS = 120_000
const HOME_RELAYS = 2
/** Jobs, logins and downloads. A list is not among them: its author should be asked before it is replaced. */
const PERMISSIONS = [
  'nip44_encrypt',
  'nip44_decrypt',
  ...[5768, 5770, 5771, 22_242, 27_235].map((kind) => `sign_event:${kind}`),
]

/** A phone drops a page's sockets while another app is in front. */
const pool = new SimplePool({ enableReconnect: true })
let connected: BunkerSigner | undefined
/** Where a signer's wish for approval in its own page is shown: with whatever is waiting for it. */
let waiting: Progress | undefined

const options = {
  pool,
  timeout: ANSWER_MS,
  // The bot's own relay carries a long follow list, and the signer's may not.
  skipSwitchRelays: true,
  onauth(url: string): void {
    if (!/^https?:\/\//i.test(url)) return
    waiting?.(h('a', { href: url, target: '_blank', rel: 'noopener noreferrer' }, 'Approve this in your signer'))
  },
}

/** The signer that this tab has paired with, also before a reload. */
export function pairedSigner(progress: Progress): BunkerSigner | undefined {
  waiting = progress
  const session: { key: string; pointer: BunkerPointer } | null = JSON.parse(sessionStorage.getItem(SESSION) ?? 'null')
  connected ??= session ? BunkerSigner.fromBunker(hexToBytes(session.key), session.pointer, options) : undefined
  return connected
}

export function forgetSigner(): void {
  void connected?.close()
  connected = undefined
  sessionStorage.removeItem(SESSION)
}

function qrCode(text: string): SVGElement {
  const { size, data } = encode(text, { border: 4 })
  const squares = data.flatMap((row, y) => row.flatMap((isDark, x) => (isDark ? `M${x} ${y}h1v1h-1z` : [])))
  const picture = {
    class: 'qr',
    // Whole pixels for each square, where there is room.
    width: 4 * size,
    viewBox: `0 0 ${size} ${size}`,
    role: 'img',
    'aria-label': 'QR code for your signer app',
  }
  return svg('svg', picture, svg('path', { d: squares.join('') }))
}

async function connectToBunker(key: Uint8Array, typed: string, name: string): Promise<BunkerSigner> {
  const pointer = typed.startsWith('bunker://') ? await parseBunkerInput(typed) : null
  if (!pointer?.relays.length)
    throw new Error('paste the whole address from your signer, which starts with bunker:// and names a relay')
  const signer = BunkerSigner.fromBunker(key, pointer, options)
  await signer.sendRequest('connect', [
    pointer.pubkey,
    pointer.secret ?? '',
    PERMISSIONS.join(),
    JSON.stringify({ name }),
  ])
  return signer
}

/** Shows both ways to pair, and resolves when one has worked. */
export async function pair(show: (panel: Child) => void, outdated: AbortSignal): Promise<BunkerSigner> {
  const { name, homeRelays } = await get('status')
  const key = generateSecretKey()
  const uri = createNostrConnectURI({
    clientPubkey: getPublicKey(key),
    relays: [ownRelayUrl(), ...homeRelays.slice(0, HOME_RELAYS)],
    secret: bytesToHex(randomBytes(8)),
    perms: PERMISSIONS,
    name,
  })
  const over = new AbortController()
  const signer = await new Promise<BunkerSigner>((resolve, reject) => {
    outdated.addEventListener('abort', () => reject(outdated.reason))
    const bunker = field('Bunker address', 'bunker://…', { required: true })
    const task = taskRegion('Not connected')
    const connect = (): Promise<void> =>
      task.run(async (progress) => {
        waiting = progress
        progress('Waiting for your signer…')
        resolve(await connectToBunker(key, bunker.value.trim(), name))
        return null
      })
    BunkerSigner.fromURI(key, uri, options, over.signal).then(resolve, () =>
      task.run(() =>
        Promise.reject(new Error('the relays in the link do not answer; paste a bunker address, or reload')),
      ),
    )
    show(
      h(
        'div',
        { class: 'pairing' },
        h('p', {}, 'This needs a NIP-07 signer in this browser, or a signer app (NIP-46). Your key stays there.'),
        h('a', { class: 'open-signer', href: uri }, 'Open my signer app'),
        h('p', {}, 'Or scan this with it, or paste the text into it:'),
        qrCode(uri),
        copyable(uri, 'the pairing address'),
        h('p', {}, 'Or paste the address that it gives you:'),
        actionForm(connect, bunker, h('button', {}, 'Connect')),
        task.root,
      ),
    )
  }).finally(() => over.abort())
  connected = signer
  sessionStorage.setItem(SESSION, JSON.stringify({ key: bytesToHex(key), pointer: { ...signer.bp, secret: null } }))
  return signer
}
