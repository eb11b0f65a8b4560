import { hash } from 'node:crypto'
import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { z } from 'zod'
import { isHex } from '../../nostr/event.js'
import { Problem } from '../../runtime/problem.js'

const MAX_RELAYS = 8
const FILE = 'bunker-pairing.json'
const pairingSchema = z.object({ url: z.string(), relays: z.array(z.string()) })

/** A `bunker://` URL. */
export interface BunkerAddress {
  /** The signer's own key, which need not be the one that it signs with. */
  pubkey: string
  relays: string[]
  secret: string
}

export function relaysAmong(values: unknown[]): string[] {
  const urls = values.filter((url): url is string => typeof url === 'string' && /^wss?:/.test(url) && URL.canParse(url))
  return [...new Set(urls)].slice(0, MAX_RELAYS)
}

export function readBunkerUrl(url = ''): BunkerAddress {
  const parsed = URL.canParse(url) ? new URL(url) : undefined
  const [pubkey, relays] = [parsed?.hostname.toLowerCase(), relaysAmong(parsed?.searchParams.getAll('relay') ?? [])]
  if (parsed?.protocol !== 'bunker:' || !isHex(pubkey) || relays.length === 0) {
    throw new Problem('invalid', 'NOSTR_BUNKER_URL: write bunker://PUBKEY?relay=wss://relay.example.com&secret=...')
  }
  return { pubkey, relays, secret: parsed.searchParams.get('secret') ?? '' }
}

/** The secret may be left out of the URL once it has been used. */
const fingerprint = ({ pubkey, relays }: BunkerAddress): string => hash('sha256', [pubkey, ...relays].join(' '))

/** Where the signer was last found, if the bot has been paired by this URL. */
export function pairedRelays(dataDir: string, address: BunkerAddress): string[] | undefined {
  const file = join(dataDir, FILE)
  if (!existsSync(file)) return undefined
  try {
    const { url, relays } = pairingSchema.parse(JSON.parse(readFileSync(file, 'utf8')))
    return url === fingerprint(address) && relaysAmong(relays).length > 0 ? relaysAmong(relays) : undefined
  } catch {
    throw new Problem(
      'invalid',
      `${file} cannot be read; restore it, or remove it to seek the signer at the URL's relays`,
    )
  }
}

export function savePairing(dataDir: string, address: BunkerAddress, relays: string[]): void {
  const file = join(dataDir, FILE)
  const draft = `${file}.${process.pid}`
  writeFileSync(draft, `${JSON.stringify({ url: fingerprint(address), relays })}\n`, { mode: 0o600, flush: true })
  renameSync(draft, file)
}
