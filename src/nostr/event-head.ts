import { isHex } from './event.js'

/** What an event claims about itself, read before anything is verified. Paging needs it at once, and cheaply. */
export interface EventHead {
  id: string
  pubkey: string
  kind: number
  time: number
}

const FRAME_START = /^\s*\[\s*"EVENT"\s*,\s*"([^"\\]*)"\s*,/
// Inside a JSON string a quote is escaped, so these match only keys.
const FIELD = /"(?:(id|pubkey)"\s*:\s*"[0-9a-f]{64}"|(kind|created_at)"\s*:\s*(-?\d[\d.eE+-]{0,30}))/g
const MAX_PARSED_BYTES = 65_536

/** The subscription and the event's JSON in an EVENT frame, without parsing the event. */
export function splitEventFrame(frame: Buffer): { subscription: string; json: Buffer } | undefined {
  const [start, subscription] = FRAME_START.exec(frame.toString('latin1', 0, 128)) ?? []
  if (start === undefined || subscription === undefined) return undefined
  return { subscription, json: frame.subarray(start.length, Math.max(start.length, frame.lastIndexOf(0x7d) + 1)) }
}

/** Undefined when the event is too broken to say. */
export function peekEvent(json: Buffer): EventHead | undefined {
  const text = json.toString('latin1')
  const fields: Record<string, unknown> = {}
  let count = 0
  FIELD.lastIndex = 0
  for (let match = FIELD.exec(text); match && count < 5; match = FIELD.exec(text), count++) {
    // Cut from the bytes, because a slice of `text` would keep all of it in memory.
    if (match[1]) fields[match[1]] = json.toString('latin1', FIELD.lastIndex - 65, FIELD.lastIndex - 1)
    else fields[match[2] as string] = Number(match[3])
  }
  const head = count === 4 ? headOf(fields) : undefined
  if (head || json.length > MAX_PARSED_BYTES) return head
  try {
    const parsed = JSON.parse(text)
    return isHex(parsed.id) && isHex(parsed.pubkey) ? headOf(parsed) : undefined
  } catch {
    return undefined
  }
}

function headOf({ id, pubkey, kind, created_at: time }: Record<string, unknown>): EventHead | undefined {
  const isWhole = typeof id === 'string' && typeof pubkey === 'string' && typeof kind === 'number'
  return isWhole && typeof time === 'number' && Number.isFinite(time) ? { id, pubkey, kind, time } : undefined
}
