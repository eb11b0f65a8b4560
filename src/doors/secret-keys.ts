import type { Context } from '../context.js'
import { holdsNsec, ownersOfHex } from '../nostr/secret-keys.js'
import { Problem } from '../runtime/problem.js'
import { hasAuthorAmong } from '../store/erasure/requests.js'

/** Whether a customer's text holds an nsec; or in hex their own secret key, the bot's, an admin's or an archived author's. */
export async function holdsSecretKey(
  { config, db, signer }: Context,
  text: string,
  customer: string,
): Promise<boolean> {
  if (holdsNsec(text)) return true
  const owners = ownersOfHex(text)
  if (owners.length === 0) return false
  const known = [customer, signer.pubkey, ...config.admin.allowed_pubkeys]
  return owners.some((owner) => known.includes(owner)) || hasAuthorAmong(db.sql, owners)
}

/** `wasPublic`: it came in clear, so that others may have seen it. */
export function secretKeyRefusal(wasPublic: boolean): Problem {
  const advice = wasPublic
    ? 'It was sent in clear, so others may have seen it: move to a new key'
    : 'Give it to no bot or page; what they need is your npub'
  return new Problem('invalid', `that holds a secret key, so it was neither run nor kept. ${advice}`)
}
