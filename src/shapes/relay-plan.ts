import { z } from 'zod'
import { typedPerson } from './person.js'
import { typedInteger } from './typed-input.js'

/** The most people in one plan. */
export const MAX_PLANNED = 10_000

export const planQuerySchema = z.object({
  follows_of: typedPerson.optional().describe('Plan for everyone whom this person follows'),
  max_relays: typedInteger(1, 100).default(10).describe('The most relays to ask'),
  per_author: typedInteger(1, 10).default(2).describe('On how many of them to ask for each person'),
})

export const planSchema = z.object({
  relays: z.array(z.object({ url: z.string(), authors: z.array(z.string()) })).describe('The most useful first'),
  uncovered: z.array(z.string()).describe('People who are not known to write to any of them'),
})

export type PlanQuery = z.infer<typeof planQuerySchema>
export type Plan = z.infer<typeof planSchema>
