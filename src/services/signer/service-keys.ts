import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { nsecEncode } from 'nostr-tools/nip19'
import type { Context } from '../../context.js'
import { localSigner, parseSecretKey } from '../../nostr/local-signer.js'
import type { Signer } from '../../nostr/signer.js'
import { messageOf, Problem } from '../../runtime/problem.js'
import { readOrCreateSecret } from '../../runtime/secret-file.js'
import { keepSecret } from '../../runtime/secrets.js'
import { readState, writeStateOnce } from '../../store/cluster/service-state.js'
import { storedKey } from './local-key.js'

interface Copy {
  pubkey: string
  /** The nsec, encrypted by the bot's key to itself. */
  sealed: string
}

/**
 * The key of a feed or of the rank, which is made on first use and kept in `data_dir`. The database has a copy that only
 * the bot's key opens, so that all machines on it use the same one, and a container keeps it without a volume.
 */
export async function serviceKey({ config, db, log, signer }: Context, name: string): Promise<Signer> {
  const file = join(config.data_dir, `${name}.key`)
  const entry = `${name} ${signer.pubkey}`
  const open = async ({ sealed }: Copy): Promise<Uint8Array> => {
    const nsec = await signer.decrypt('nip44', signer.pubkey, sealed)
    keepSecret(nsec)
    const key = parseSecretKey(nsec)
    if (!key) throw new Problem('invalid', `the database's copy of ${name}.key holds no key`)
    return key
  }

  let copy = await readState<Copy>(db.sql, 'keys', entry)
  if (copy && !existsSync(file)) {
    const nsec = nsecEncode(await open(copy))
    readOrCreateSecret(file, () => nsec)
  }
  const key = storedKey(file)
  const own = localSigner(key)
  if (!copy) {
    // A remote signer may not be allowed to encrypt. One machine does well without the copy.
    const sealed = await signer.encrypt('nip44', signer.pubkey, nsecEncode(key)).catch((error) => {
      log.warn({ component: 'signer' }, `${name}.key is not shared with other machines: ${messageOf(error)}`)
    })
    if (!sealed) return own
    copy = await writeStateOnce<Copy>(db.sql, 'keys', entry, { pubkey: own.pubkey, sealed })
  }
  return copy.pubkey === own.pubkey ? own : localSigner(await open(copy))
}
