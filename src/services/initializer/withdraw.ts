import type { Context } from '../../context.js'
import { isDeniedHost } from '../../net/address-guard.js'
import { isUnlisted, unlistedRelays } from '../../net/unlisted.js'
import { hostOf } from '../../nostr/relay-url.js'
import { plural } from '../../runtime/wording.js'
import { archiveRelayId } from '../../store/archive/provenance.js'
import { urlsContaining, withdrawRelays } from '../../store/relays/withdrawal.js'

/** Takes what `network.deny_hosts` and `nostr.unlisted_relays` name off every list, without waiting for reports to age. */
export async function withdrawHidden({ config, db, log, signer }: Context): Promise<void> {
  const { deny_hosts: denied } = config.network
  const unlisted = unlistedRelays(config)
  // So that the row is marked before anything is read from it.
  for (const url of unlisted) await archiveRelayId(db.sql, url, false)
  const urls = (await urlsContaining(db.sql, [...denied, ...unlisted.map(hostOf)])).filter(
    (url) => URL.canParse(url) && (isDeniedHost(hostOf(url), denied) || isUnlisted(config, url)),
  )
  const withdrawn = await withdrawRelays(db.sql, urls, signer.pubkey)
  if (withdrawn > 0) log.info(`took ${plural(withdrawn, 'relay')} off the lists, as denied or unlisted in the config`)
}
