// COUNT, search and NIP-77 are optional, and a relay may offer each for some filters only. So each is tried with several.
import type { Nip11 } from '../../../nostr/nip11.js'
import type { Signer } from '../../../nostr/signer.js'
import { readRefusal } from '../../../relay-client/refusal.js'
import { type Finding, fail, isAdverse, warn } from './findings.js'
import { type Answer, type Asking, isAboutUs } from './interview.js'
import { repeated } from './repetition.js'
import { isServed, NO_SAMPLE, type Sample, unanswered } from './sample.js'

const NO_SUCH_THING =
  /\b(?:(?:unknown|unrecogni[sz]ed|invalid|parse(?: the)?) (?:cmd|command|verb|message|envelope|(?:filter )?\w+\W+search)|bad (?:msg|message)$|unsupported|disabled|not (?:supported?|implemented|enabled))\b/i
/** Words that narrow a refusal to this request or to this moment. */
const BUT_ONLY =
  /\b(?:th(?:is|at|ese|ose) (?:filter|quer)\w*|such|kinds?|only|without|temporar\w+|for now|currently|later|maintenance)\b/i

export interface Subject {
  url: string
  relay: Asking
  sample: Sample
  signer: Signer
  claimed: number[]
  document: Nip11 | null
  startedAt: number
}

export interface Attempt extends Finding {
  /** An answer came that cannot be right, as against none. */
  isFalse?: boolean
  isSilence?: boolean
  /** It passed, but the answer could not be checked exactly, so it does not weigh against a false one. */
  isRough?: boolean
}

/** Tries a feature with one filter. It gives nothing if the relay holds nothing by which to judge that filter. */
export type Probe = () => Promise<Attempt | undefined>

/** Whether a refusal says that the relay has no such feature at all. */
export const saysItLacksIt = (got: Answer): boolean =>
  got.end === 'refused' && !isAboutUs(got) && NO_SUCH_THING.test(got.reason) && !BUT_ONLY.test(got.reason)

/** For a request that a claimed NIP allows, and that got no proper answer. */
export async function judgeUnanswered(
  { relay, sample }: Subject,
  asked: object,
  got: Answer,
  change: string,
): Promise<Attempt> {
  if (saysItLacksIt(got)) return fail(asked, got.came, change)
  if (got.end === 'silent') {
    // It may only be slow, so silence is never more than a warning.
    const isAwake = isServed(await relay.read({ ...sample.scope, limit: 1 }))
    const finding = isAwake
      ? warn(asked, `${got.came}, though a plain request got one`, change)
      : unanswered(asked, got)
    return { ...finding, isSilence: true }
  }
  const isDeclined = got.end === 'refused' && !isAboutUs(got) && readRefusal(got.reason).scope !== 'now'
  return isDeclined && isServed(sample.answer) ? warn(asked, got.came, change) : unanswered(asked, got)
}

/** It fails for a false answer, or if every probe finds the feature missing. `spares` are tried if no probe works. */
export async function judgeFeature(relay: Asking, probes: Probe[], spares: Probe[] = []): Promise<Finding> {
  const tried: { probe: Probe; attempt: Attempt }[] = []
  const having = (wanted: Finding['outcome']): typeof tried => tried.filter(({ attempt }) => attempt.outcome === wanted)
  for (const probe of [...probes, ...spares]) {
    if (spares.includes(probe) && having('pass').length > 0) break
    const attempt = await probe()
    if (attempt) tried.push({ probe, attempt })
    if (attempt?.isSilence) break
  }
  const worst = tried.find(({ attempt }) => attempt.isFalse) ?? having('fail')[0] ?? having('warning')[0]
  const works = having('pass').find(({ attempt }) => !(attempt.isRough && worst?.attempt.isFalse))
  if (!worst) return (works ?? tried[0])?.attempt ?? NO_SAMPLE

  const finding = await repeated(relay, async () => (await worst.probe()) ?? NO_SAMPLE, worst.attempt)
  if (!isAdverse(finding)) return finding
  const isFailure = worst.attempt.isFalse || having('fail').length === tried.length
  return {
    ...finding,
    outcome: isFailure ? 'fail' : 'warning',
    seen: works ? `${finding.seen} Another filter worked.` : finding.seen,
    isPartial: works !== undefined,
  }
}
