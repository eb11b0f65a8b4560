import { z } from '@hono/zod-openapi'
import type { Context } from '../../context.js'
import { siteKey } from '../../net/server-names.js'
import { readPubkey } from '../../nostr/nip19.js'
import { lookUpNip05, readNip05 } from '../../people/nip05.js'
import { Problem } from '../../runtime/problem.js'
import { personRankSchema } from '../../shapes/person-rank.js'
import { LimitMet, type Party } from '../../shares/limit.js'
import { personRank } from '../../store/people/rank.js'
import { type App, BAD_REQUEST, failure, json } from './replies.js'
import { partyOf } from './sharing.js'

/** It quotes nothing back: what was typed may be a secret key. */
const HINT = 'write a person as an npub, an nprofile, 64 hex digits or an address such as name@example.com'
const LOOKUPS_A_MINUTE = { client: 20, site: 30 }

/** It has a line of its own, which only the query enters: an address's server may be slow. */
export function addPeopleRoute(app: App, context: Context): void {
  const { db, dialer, shares } = context
  const byClient = shares.budget('addresses-of-client', { limit: LOOKUPS_A_MINUTE.client })
  const bySite = shares.budget('addresses-of-site', { limit: LOOKUPS_A_MINUTE.site })
  const line = shares.line('ranks', { what: 'requests', places: 1 })

  async function keyOf(text: string, party: Party): Promise<string> {
    const pubkey = readPubkey(text.trim())
    if (pubkey) return pubkey
    const address = readNip05(text)
    if (!address) throw new Problem('invalid', HINT)
    const site = siteKey(address.url)
    if (!byClient.take(party)) throw new LimitMet('you have looked up too many addresses', byClient.waitSeconds(party))
    if (!bySite.take(site)) throw new LimitMet(`too many addresses at ${site} are looked up`, bySite.waitSeconds(site))
    return (await lookUpNip05(dialer, address, { trusted: false })).pubkey
  }

  app.openapi(
    {
      method: 'get',
      path: '/people/{person}',
      summary: "A person's rank by the follow lists, and whether the archive keeps their events longest",
      request: { params: z.object({ person: z.string().describe('An npub, nprofile, hex key or NIP-05 address') }) },
      responses: {
        200: json(personRankSchema, 'Also for a key that the archive does not know'),
        400: BAD_REQUEST,
        403: failure("The address's host may not be dialled"),
        404: failure('The address names no key'),
        429: failure('Too many addresses were looked up'),
      },
    },
    async (c) => {
      const party = partyOf(c.env.incoming, context)
      const pubkey = await keyOf(c.req.valid('param').person, party)
      return c.json(await line.run(party, () => personRank(db.sql, pubkey)), 200)
    },
  )
}
