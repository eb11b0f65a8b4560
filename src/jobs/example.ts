import { z } from 'zod'
import type { Job } from './job.js'

/** Real things that an example can be about. */
export interface Samples {
  relay: string
  /** An npub. */
  person: string
}

export interface Example {
  inputs: string[]
  params: Record<string, string>
}

/** Only a schema for free text takes this. */
const ANY_TEXT = 'good morning, everyone!'

function inputsOf({ input }: Pick<Job, 'input'>, { relay, person }: Samples): string[] {
  const takes = (value: string): boolean => input.safeParse([{ value, type: 'text' }]).success
  if (input.description?.startsWith('none')) return []
  if (takes(ANY_TEXT)) return ['nostr']
  return [relay, person].filter(takes).slice(0, 1)
}

/** For a param that has to be given: the first of its `examples`, as `.meta()` sets them, or of its values. */
function paramOf(schema: z.ZodType): string | undefined {
  if (schema.safeParse(undefined).success) return undefined
  const { examples, enum: values } = z.toJSONSchema(schema, { unrepresentable: 'any' })
  return String((examples ?? values)?.[0])
}

/** The least request that a job's schemas take, found by trying the samples on them. */
export function exampleOf(job: Pick<Job, 'input' | 'params'>, samples: Samples): Example {
  const params = Object.entries(job.params.shape).flatMap(([name, schema]) => {
    const value = paramOf(schema)
    return value === undefined ? [] : [[name, value]]
  })
  return { inputs: inputsOf(job, samples), params: Object.fromEntries(params) }
}
