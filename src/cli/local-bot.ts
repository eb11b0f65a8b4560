import { isIPv6 } from 'node:net'
import { join } from 'node:path'
import type { Config } from '../config/schema.js'
import { Presence } from '../runtime/presence.js'
import { Problem } from '../runtime/problem.js'

export const presenceFolder = (config: Config): string => join(config.data_dir, 'run', 'bot')

/** Who runs `start` on this `data_dir`. Its note is its HTTP address. */
export function botPresence(config: Config): Presence {
  return new Presence(presenceFolder(config))
}

/** A route of the bot that runs on this `data_dir`, or else on the configured port. */
export async function fromLocalBot<T>(config: Config, path: string): Promise<{ url: string; body: T }> {
  const { host, port } = config.http
  const configured = `http://${isIPv6(host) ? `[${host}]` : host}:${port}`
  const url = botPresence(config).others()[0]?.note || configured
  try {
    const response = await fetch(url + path, { signal: AbortSignal.timeout(10_000) })
    return { url, body: (await response.json()) as T }
  } catch {
    throw new Problem(
      'unavailable',
      `no bot answers at ${url}; run "relaysonde start", or give the same --config as it has`,
    )
  }
}
