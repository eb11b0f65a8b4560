import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { newestFirst } from '../../nostr/relay-list.js'
import { parseJson, plainText } from '../../runtime/text.js'
import { archivedProfiles, monitorsToName, saveNames } from '../../store/consensus/monitor-names.js'

const MAX_NAME = 60

function nameIn({ content }: NostrEvent): string | null {
  const { display_name, name } = (parseJson(content) ?? {}) as Record<string, unknown>
  const given = [display_name, name].find((text) => typeof text === 'string' && text.trim() !== '')
  return given ? plainText(String(given).trim(), MAX_NAME) : null
}

/** Looks up the names of the monitors that are due, in their profiles (kind 0) in the archive and on the NIP-66 relays. */
export async function nameMonitors({ config, db, relays, signer }: Context, signal: AbortSignal): Promise<void> {
  const due = await monitorsToName(db.sql)
  const authors = due.filter((pubkey) => pubkey !== signer.pubkey)
  const profiles = await archivedProfiles(db.sql, authors)
  for (const url of authors.length > 0 ? config.nostr.nip66_relays : []) {
    const relay = relays.to({ url, trusted: true }, { signer, signal, timeoutMs: 10_000 })
    profiles.push(...((await relay.query({ kinds: [0], authors }).finally(() => relay.close())) ?? []))
  }
  signal.throwIfAborted()
  profiles.sort(newestFirst)
  const nameOf = (pubkey: string): string | null => {
    const profile = profiles.find((event) => event.pubkey === pubkey)
    return pubkey === signer.pubkey ? config.profile.name : profile ? nameIn(profile) : null
  }
  if (due.length > 0)
    await saveNames(
      db.sql,
      due.map((pubkey) => ({ pubkey, name: nameOf(pubkey) })),
    )
}
