// NIP-86: what `relaysonde ban` does, for admins' relay panels.
import { z } from '@hono/zod-openapi'
import { bodyLimit } from 'hono/body-limit'
import type { Context } from '../../context.js'
import { Problem } from '../../runtime/problem.js'
import { decodeText, plainText } from '../../runtime/text.js'
import { parseOrRefuse } from '../../shapes/parse-or-refuse.js'
import { typedEventId, typedInteger, typedPubkey } from '../../shapes/typed-input.js'
import { type Banned, ban, listBans, MAX_REASON_LENGTH, unban } from '../../store/erasure/bans.js'
import type { App } from './replies.js'
import { signerOf } from './signed-request.js'

export const RELAY_PATHS = ['/', '/plain']
const CONTENT_TYPE = 'application/nostr+json+rpc'
const MAX_BODY_BYTES = 16_384
const EXAMPLE = 'the body must be JSON, such as {"method": "supportedmethods", "params": []}'

const callSchema = z.object({ method: z.string(EXAMPLE), params: z.array(z.unknown(), EXAMPLE).nullish() }, EXAMPLE)
const reasonSchema = z.string('write text').nullish()

type Method = (params: unknown[]) => Promise<unknown>

const person = (given: unknown): Banned => ({ type: 'person', target: parseOrRefuse(typedPubkey, given, 'params: ') })
const event = (given: unknown): Banned => ({ type: 'event', target: parseOrRefuse(typedEventId, given, 'params: ') })
const kind = (given: unknown): Banned => ({
  type: 'kind',
  target: parseOrRefuse(typedInteger(0, 65_535), given, 'params: '),
})

function methodsOf({ archive, config, db }: Context): Record<string, Method> {
  const banning =
    (read: (given: unknown) => Banned): Method =>
    async ([given, why]) => {
      const reason = parseOrRefuse(reasonSchema, why, 'the reason: ')
      await ban(db.sql, read(given), reason ? plainText(reason, MAX_REASON_LENGTH) : null, archive.terms)
      return true
    }
  const lifting =
    (read: (given: unknown) => Banned): Method =>
    async ([given]) => {
      const banned = read(given)
      await unban(db.sql, banned)
      const { kinds, authors } = config.storage.exclude
      if (![...kinds, ...authors].includes(banned.target)) return true
      throw new Problem('invalid', 'storage.exclude in the config still keeps it out')
    }
  const listing =
    (type: 'person' | 'event', field: string): Method =>
    async () =>
      (await listBans(db.sql, type)).map(({ target, reason }) => ({ [field]: target, reason: reason ?? '' }))
  return {
    banpubkey: banning(person),
    unbanpubkey: lifting(person),
    listbannedpubkeys: listing('person', 'pubkey'),
    banevent: banning(event),
    allowevent: lifting(event),
    listbannedevents: listing('event', 'id'),
    disallowkind: banning(kind),
    allowkind: lifting(kind),
  }
}

function readCall(body: Uint8Array): z.infer<typeof callSchema> {
  let value: unknown
  try {
    value = JSON.parse(decodeText(body))
  } catch {
    throw new Problem('invalid', EXAMPLE)
  }
  return parseOrRefuse(callSchema, value, '')
}

export function addManagement(app: App, context: Context): void {
  const methods = methodsOf(context)
  const names = Object.keys(methods)
  const limit = bodyLimit({
    maxSize: MAX_BODY_BYTES,
    onError: (c) => c.json({ error: `the body must be at most ${MAX_BODY_BYTES} bytes` }, 413),
  })
  // Panels read `error` as text, so these errors have not the shape of the other routes'.
  app.on('POST', RELAY_PATHS, limit, async (c, next) => {
    if (!c.req.header('Content-Type')?.toLowerCase().startsWith(CONTENT_TYPE)) return await next()
    c.header('Access-Control-Allow-Origin', '*')
    const body = new Uint8Array(await c.req.arrayBuffer())
    try {
      const signer = await signerOf(c, context, body, context.config.admin.allowed_pubkeys, { isToRelay: true })
      if ('reason' in signer) throw new Problem('restricted', signer.reason)
      const { method, params } = readCall(body)
      if (method === 'supportedmethods') return c.json({ result: names })
      if (!names.includes(method)) return c.json({ error: `there is no such method; these are: ${names.join(', ')}` })
      const result = await methods[method]?.(params ?? [])
      if (result === true) context.log.info({ by: signer.pubkey, target: params?.[0] }, `an admin called ${method}`)
      return c.json({ result })
    } catch (error) {
      if (!(error instanceof Problem) || error.code === 'unavailable') throw error
      const reply = { error: error.message }
      return error.code === 'restricted' ? c.json(reply, 401, { 'WWW-Authenticate': 'Nostr' }) : c.json(reply)
    }
  })
}
