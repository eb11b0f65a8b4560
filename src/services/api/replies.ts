import type { HttpBindings } from '@hono/node-server'
import { type OpenAPIHono, z } from '@hono/zod-openapi'
import type { Context as RequestContext } from 'hono'
import { HTTPException } from 'hono/http-exception'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import { Problem, type ProblemCode } from '../../runtime/problem.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import { LimitMet } from '../../shares/limit.js'

export type App = OpenAPIHono<{ Bindings: HttpBindings }>

const STATUSES: Record<ProblemCode, ContentfulStatusCode> = {
  invalid: 400,
  blocked: 403,
  restricted: 403,
  'not-found': 404,
  'rate-limited': 429,
  unavailable: 503,
}

const errorSchema = z.object({ error: z.object({ code: z.string(), message: z.string() }) }).openapi('Error')

/** A response as a route's definition describes it. */
export function json<Schema extends z.ZodType>(
  schema: Schema,
  description: string,
): { content: { 'application/json': { schema: Schema } }; description: string } {
  return { content: { 'application/json': { schema } }, description }
}

export const failure = (description: string): ReturnType<typeof json<typeof errorSchema>> =>
  json(errorSchema, description)

export const BAD_REQUEST = failure('A parameter cannot be read; the message names it')

export function errorBody(code: string, message: string): z.infer<typeof errorSchema> {
  return { error: { code, message } }
}

/** Only a Problem's words go out: any other message may hold a query or an address. */
export function errorReply(error: Error, request: RequestContext, supervisor: Supervisor): Response {
  if (error instanceof LimitMet) request.header('Retry-After', String(error.retryAfter))
  if (error instanceof Problem) return request.json(errorBody(error.code, error.message), STATUSES[error.code])
  if (error instanceof HTTPException) return request.json(errorBody('invalid', error.message), error.status)
  return supervisor.report('api', `serving ${request.req.routePath}`, error)
    ? request.json(errorBody('internal', "something went wrong; the bot's log has the cause"), 500)
    : request.json(errorBody('unavailable', 'the database does not answer; try again shortly'), 503)
}
