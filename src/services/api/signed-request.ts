// NIP-98 for the routes that take it.
import type { Socket } from 'node:net'
import type { HttpBindings } from '@hono/node-server'
import type { Context as RequestContext } from 'hono'
import type { Context } from '../../context.js'
import { tagValue } from '../../nostr/event.js'
import { checkHttpAuth, TOKEN_WINDOW_SECONDS } from '../../nostr/http-auth.js'
import { hostOf } from '../../nostr/relay-url.js'
import { now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { useToken } from '../../store/logins/used-tokens.js'
import { errorBody } from './replies.js'

type Request = RequestContext<{ Bindings: HttpBindings }>

/**
 * The URLs that a token for this request may name. The Host header is the sender's to choose, so it counts only when it
 * names this machine: otherwise a token meant for another server could be brought here.
 */
function urlsOf(requestUrl: string, socket: Socket, { host, public_url }: Context['config']['http']): string[] {
  const { pathname, search } = new URL(requestUrl)
  const local = socket.localAddress?.replace(/^::ffff:/, '') ?? host
  const isOurs = [local, host, 'localhost', '127.0.0.1', '::1'].includes(hostOf(requestUrl))
  const direct = `http://${local.includes(':') ? `[${local}]` : local}:${socket.localPort}${pathname}${search}`
  const proxied = public_url ? [`${public_url.replace(/\/+$/, '')}${pathname}${search}`] : []
  return [...proxied, isOurs ? requestUrl : direct]
}

/** A relay's URL is written with either scheme, and with or without its final slash. */
function spellingsOf(url: string): string[] {
  const bare = url.replace(/\/$/, '')
  return [`${bare}/`, bare].flatMap((each) => [each, each.replace(/^http/, 'ws')])
}

/**
 * The key that signed the request's token, which is then used up. With `admins`, any other key is a Problem.
 * `isToRelay` is for NIP-86, where the token names the relay and must have the body's hash.
 */
export async function signerOf(
  c: Request,
  { config, db }: Context,
  body = new Uint8Array(),
  admins?: string[],
  { isToRelay = false } = {},
): Promise<{ pubkey: string } | { reason: string }> {
  const urls = urlsOf(c.req.url, c.env.incoming.socket, config.http).flatMap((url) =>
    isToRelay ? spellingsOf(url) : url,
  )
  const verdict = checkHttpAuth(c.req.header('Authorization'), { urls, method: c.req.method, body }, now())
  if (!verdict.ok) return { reason: verdict.reason }
  if (isToRelay && !tagValue(verdict.event, 'payload')) return { reason: 'the token must have a payload tag' }
  const { pubkey, sig, created_at } = verdict.event
  if (admins && !admins.includes(pubkey)) {
    throw new Problem('restricted', `the key ${pubkey} is not in admin.allowed_pubkeys`)
  }
  // By signature, since two honest tokens made in one second can share an id. Kept longer for clocks that differ.
  const isFresh = await useToken(db.sql, sig, created_at + 10 * TOKEN_WINDOW_SECONDS, now())
  return isFresh ? { pubkey } : { reason: 'this token was used before; sign a new one' }
}

export function unauthorized(c: Request, reason: string): Response {
  return c.json(errorBody('unauthorized', reason), 401, { 'WWW-Authenticate': 'Nostr' })
}
