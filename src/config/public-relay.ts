import { publicUrl } from '../runtime/secrets.js'
import type { Config } from './schema.js'

/** Where strangers reach the bot's own relay, if they can. */
export function publicRelayUrl({ http }: Pick<Config, 'http'>): string | undefined {
  return http.public_url ? publicUrl(http.public_url.replace(/^http/, 'ws')) : undefined
}
