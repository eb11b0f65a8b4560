/**
 * Every check in the order of the result, with its NIP and the rule that it tries. A check can fail only against a MUST,
 * or against the NIP's definition of a message or a field. A SHOULD, a convention or an optional field gives a warning.
 */
export const CHECKS = {
  open: ['01', 'a relay is a WebSocket endpoint'],
  tls: ['01', 'a relay is a WebSocket endpoint, which a client MUST give up if TLS fails (RFC 6455)'],
  nip11: ['11', 'the document SHOULD be served, and each of its fields is optional'],
  cors: ['11', 'a relay MUST accept CORS requests'],
  'page-cap': ['11', 'the optional max_limit is the number to which a limit is cut'],
  'auth-required': ['11', 'the optional auth_required means that nothing is allowed before a login'],
  eose: ['01', 'EOSE marks the end of the stored events'],
  order: ['01', 'newer events should come first'],
  limit: ['01', 'a limit of n means the newest n events, and a relay SHOULD keep to it'],
  bounds: ['01', 'an event matches if since <= created_at <= until'],
  ids: ['01', "an event matches only if its id is in the filter's list"],
  authors: ['01', "an event matches only if its pubkey is in the filter's list"],
  kinds: ['01', "an event matches only if its kind is in the filter's list"],
  tags: ['01', 'an event matches only if it has that tag with a listed value; a-z and A-Z are 52 tags'],
  filters: ['01', 'the events that match any one filter of a request are to be returned'],
  signatures: ['01', "an event's id is the hash of its fields, and its sig signs that id"],
  replaceable: ['01', 'the latest version MUST be stored, and SHOULD be the only one returned'],
  store: ['01', 'an EVENT MUST get an OK, and regular events are expected to be stored'],
  live: ['01', 'new events SHOULD be sent to the subscriptions that they match'],
  deletion: ['09', 'a relay SHOULD stop serving the events that their author asks it to delete'],
  expiration: ['40', 'a relay SHOULD NOT send expired events, though it may keep them'],
  auth: ['42', 'an AUTH MUST get an OK, and the relay must check its challenge and URL'],
  count: ['45', 'to support it is to answer COUNT with the number of matching events'],
  search: ['50', 'to support it is to read the search field; the events returned SHOULD match it'],
  negentropy: ['77', 'to support it is to answer NEG-OPEN with a NEG-MSG, though single queries may be declined'],
} as const satisfies Record<string, [nip: string, rule: string]>

export type CheckId = keyof typeof CHECKS
