/**
 * How far a customer's key is from being a fresh one, which costs nothing to make.
 *
 * - `new`: never served.
 * - `returning`: first served within the last hour, as a key that was made for a flood may have been.
 * - `regular`: served before that, or has paid, or is an admin, or has a rank.
 */
export type Standing = 'new' | 'returning' | 'regular'

/** How much of something that all customers share may be in use for one of this standing to get more. */
export const PART: Record<Standing, number> = { new: 0.5, returning: 0.75, regular: 1 }

/** The same for a rate that the operator has set. It starts afresh each minute, so little has to be kept back. */
export const RATE_PART: Record<Standing, number> = { new: 0.9, returning: 0.95, regular: 1 }
