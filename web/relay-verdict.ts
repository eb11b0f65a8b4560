import type { RelayState } from '../src/shapes/relay-state.js'
import { badge, verdict } from './widgets.js'

const DEMANDS: Record<string, string> = { 401: 'Wants a password', 402: 'Wants payment', 403: 'Refuses this bot' }

/** The words for a server that answers, but would not let our check in. `cause` is why that could not open it. */
export function turnedAway(cause: string | null | undefined): string | undefined {
  return DEMANDS[/^HTTP (\d+):/.exec(cause ?? '')?.[1] ?? '']
}

/** The one verdict on a relay. Such a server is neither online nor offline, unless it lets other monitors in. */
export function relayVerdict({ online, rtt, cause }: RelayState): HTMLElement {
  const words = turnedAway(cause)
  return words && !(online && rtt.open !== null) ? badge('warn', words) : verdict(online)
}
