import { type NostrEvent, tagValue } from '../../nostr/event.js'
import { MINUTE } from '../../runtime/clock.js'

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/

export interface LoginContext {
  challenge: string | undefined
  /** This relay's host names. The Host header is not among them: a relay in the middle would write its own there. */
  hosts: string[]
  now: number
}

/** Why a verified event does not log its author in (NIP-42), if it does not. */
export function loginFault(event: NostrEvent, { challenge, hosts, now }: LoginContext): string | undefined {
  if (event.kind !== 22242) return 'an AUTH event is of kind 22242'
  if (challenge === undefined || tagValue(event, 'challenge') !== challenge) return 'that is not the challenge sent'
  if (Math.abs(event.created_at - now) > 10 * MINUTE) return 'created_at is more than 10 minutes off'
  const relay = tagValue(event, 'relay') ?? ''
  const host = URL.canParse(relay) ? new URL(relay).hostname : ''
  if (LOOPBACK.test(host) || hosts.includes(host)) return undefined
  return "the relay tag names another relay; if that is this one's name, its operator has to set http.public_url"
}
