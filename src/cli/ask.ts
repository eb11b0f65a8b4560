import { readFileSync } from 'node:fs'
import { type Command, Help } from 'commander'
import { generateSecretKey } from 'nostr-tools/pure'
import { jobs } from '../../handlers/index.js'
import type { Answer, Feedback, JobResult } from '../client/index.js'
import { describeParams } from '../doors/nip90/announcements.js'
import type { JobInput } from '../nostr/job-request.js'
import { parseSecretKey } from '../nostr/local-signer.js'
import type { Span } from '../nostr/spans.js'
import { now, pause } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { decodeText } from '../runtime/text.js'
import type { HealthReport } from '../shapes/bot-status.js'
import type { Check } from '../shapes/check.js'
import { NDJSON } from '../shapes/event-chunks.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import type { Sync } from '../shapes/sync-report.js'
import { typedPubkey, typedRelayUrl } from '../shapes/typed-input.js'
import { writeEvents } from './ask-events.js'
import { defineCommand, type Settings, settingsOf, stopSignal } from './command.js'
import { fromLocalBot } from './local-bot.js'
import { openNamedFile } from './named-file.js'
import { isoTime, jsonLines, printJson, say } from './output.js'
import { printResult } from './result-view.js'
import { failIfStrict, strictOption } from './strict.js'
import { type AnyResult, faultIn, gapsIn } from './verdict.js'

interface Options {
  param?: string[]
  relay?: string[]
  to?: string
  encrypt?: boolean
  key?: string
  output?: string
  follow?: boolean
  json?: boolean
  strict?: boolean
}

interface Route {
  relays: string[]
  provider?: string
  isLocal?: boolean
}

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value]

function jobsHelp(): string {
  const entry = (head: string, text = ''): string =>
    head.padEnd(17) + new Help().boxWrap(text, 63).replaceAll('\n', `\n${' '.repeat(17)}`)
  const describe = (job: (typeof jobs)[number]): string[] => [
    entry(`  ${job.name}`, job.about),
    entry('    input', job.input.description),
    ...Object.entries(describeParams(job)).map(([name, { description, default: fallback }]) =>
      entry(`    ${name}`, `${description}${fallback === undefined ? '' : ` (default ${fallback})`}`),
    ),
  ]
  return `\nJobs, with their input and params:\n${jobs.flatMap(describe).join('\n')}`
}

function jobNamed(name: string): (typeof jobs)[number] {
  const job = jobs.find((known) => known.name === name)
  const names = jobs.map((known) => known.name)
  if (!job) throw new Problem('invalid', `no such job; ${suggest(name, names)}`)
  return job
}

/** A provider ignores a param that it does not know, so a slip is caught here. */
function readParams(pairs: string[], known: string[]): Record<string, string[]> {
  const params: Record<string, string[]> = {}
  for (const pair of pairs) {
    const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? []
    if (!key) throw new Problem('invalid', '--param: write key=value, such as limit=10')
    if (!known.includes(key)) throw new Problem('invalid', `--param: this job has no ${key}; ${suggest(key, known)}`)
    params[key] = [...(params[key] ?? []), value]
  }
  return params
}

function readInput(text: string): JobInput {
  const [, type, value] = /^(job|event):(\w{50,})$/.exec(text) ?? []
  return type && value ? { value, type } : { value: text, type: text.includes('://') ? 'url' : 'text' }
}

/** A provider ignores a type that it does not know, and a table would then be taken for the events. */
function readOutput(typed: string | undefined): string | undefined {
  const type = typed?.trim().toLowerCase()
  if (type === undefined || type === 'json' || type === 'application/json') return undefined
  if (['ndjson', 'jsonl', NDJSON].includes(type)) return NDJSON
  throw new Problem('invalid', '--output takes ndjson, and the events go to stdout: --output ndjson > FILE')
}

function readKey({ key }: Options, { environment }: Settings): Uint8Array | undefined {
  // It would be repeated in the error, and is by now in the shell's history.
  if (key !== undefined && parseSecretKey(key)) {
    throw new Problem('invalid', '--key takes the name of a file, not the key itself; or set NOSTR_PRIVATE_KEY')
  }
  const text =
    key === undefined ? environment.privateKey : decodeText(readFileSync(openNamedFile(key, '--key: ').fd)).trim()
  const secret = text === undefined ? undefined : parseSecretKey(text)
  if (text !== undefined && !secret)
    throw new Problem('invalid', `${key ?? 'NOSTR_PRIVATE_KEY'} holds no nsec or hex key`)
  return secret
}

async function route(options: Options, { config }: Settings): Promise<Route> {
  const provider = options.to === undefined ? undefined : parseOrRefuse(typedPubkey, options.to, '--to: ')
  const relays = options.relay?.map((relay) => parseOrRefuse(typedRelayUrl, relay, '--relay: '))
  if (relays && provider) return { relays, provider }
  const local = await fromLocalBot<HealthReport>(config, '/health').catch((error) => {
    if (!relays && !provider) throw error
  })
  const localKey = local?.body.pubkey ?? undefined
  // With only --relay, anyone there may answer; but an encrypted request has to be for somebody.
  if (relays) return { relays, provider: options.encrypt ? localKey : undefined }
  if (local && (provider ?? localKey) === localKey)
    return { relays: [local.url.replace(/^http/, 'ws')], provider: localKey, isLocal: true }
  return { relays: config.nostr.relays, provider }
}

function changeText({ url, online, checkedAt, errors }: Check): string {
  return `${isoTime(checkedAt)} ${url} is ${online ? 'online' : `offline: ${errors.open ?? 'it does not answer'}`}`
}

function tell({ status, info, content, invoice }: Feedback, options: Options): void {
  if (invoice) say(`pay ${invoice.millisats} millisats to start the job: ${invoice.bolt11}`)
  else if (status === 'partial' && options.json) printJson(JSON.parse(content))
  else if (status === 'partial') say(changeText(JSON.parse(content)))
  else if (info && process.stderr.isTTY) say(info)
}

/** A provider would ignore these, and answer something other than what was meant. */
function refuseSlips({ name, input }: (typeof jobs)[number], inputs: string[], options: Options): void {
  if (inputs.length > 0 && input.description === 'none') {
    throw new Problem('invalid', `${name} takes no input; write --param key=value, as "ask --help" lists them`)
  }
  if (options.follow && name !== 'watch-relay') throw new Problem('invalid', '--follow is for watch-relay')
  if (options.output && name !== 'sync-range' && name !== 'backup') {
    throw new Problem('invalid', '--output is for sync-range and backup; try --json')
  }
}

async function follow({ until }: JobResult<'watch-relay'>, signal: AbortSignal): Promise<void> {
  while (now() < until && !signal.aborted) await pause(1000, signal)
  say(signal.aborted ? 'the watch is cancelled' : 'the watch has ended')
}

export function askCommand(): Command {
  return defineCommand('ask', 'send a NIP-90 job and print its verified answer; to the local bot by default', [
    'check-relay relay.example.com',
    'find-relays --param nips=42,50 --param country=DE --json',
    'sync-range relay.example.com --param since=24h --output ndjson > events.jsonl',
    'list-monitors --relay wss://relay.example.com --to npub1... --encrypt',
  ])
    .argument('<job>', jobs.map(({ name }) => name).join(', '))
    .argument('[input...]', 'URLs, host names, npub, note, nevent, or job:ID for the result of an earlier job')
    .option('--param <key=value>', 'a param of the job; may be repeated', collect)
    .option('--relay <url>', 'a relay to send it on; may be repeated', collect)
    .option('--to <npub>', 'the provider; without --relay it is sought on the home relays')
    .option('--encrypt', 'encrypt request and answer with NIP-44')
    .option(
      '--key <file>',
      'sign with the nsec in this file; default NOSTR_PRIVATE_KEY, or else a new key. Encrypted jobs chain only under one key',
    )
    .option('--output <type>', 'ndjson: sync-range and backup print the events, and the result goes to stderr')
    .option('--follow', 'watch-relay: print each change until the watch ends; Ctrl-C cancels it')
    .option('--json', 'print the result as JSON')
    .addOption(strictOption('a relay is offline, a check fails, or the result has a gap'))
    .addHelpText('after', jobsHelp)
    .action(async (typedName: string, inputs: string[], options: Options, command: Command) => {
      const settings = settingsOf(command)
      const { ask } = await import('../client/index.js')
      const job = jobNamed(typedName)
      const { output: outputParam, ...params } = readParams(options.param ?? [], [
        ...Object.keys(job.params.shape),
        'output',
      ])
      const output = readOutput(options.output ?? outputParam?.[0])
      refuseSlips(job, inputs, { ...options, output })
      const secretKey = readKey(options, settings) ?? generateSecretKey()
      const signal = stopSignal()
      const { network } = settings.config
      const { isLocal = false, ...way } = await route(options, settings)
      const encrypt = options.encrypt ? ('nip44' as const) : undefined
      const common = { ...way, output, encrypt, secretKey, network, signal }
      let isPriced = false
      const answer = await ask(job.name, {
        ...common,
        inputs: inputs.map(readInput),
        params,
        follow: options.follow,
        onFeedback: (feedback) => {
          isPriced ||= feedback.invoice !== undefined
          tell(feedback, options)
        },
      })
      const { result, request } = answer
      if (output === NDJSON) {
        const askPart = (span: Span): Promise<Answer<'sync-range'>> =>
          ask('sync-range', {
            ...common,
            provider: answer.event.pubkey,
            inputs: [(result as Sync).url],
            params: { kinds: params.kinds, authors: params.authors, compress: 'gzip', ...span },
          })
        const written = await writeEvents(answer, {
          relays: way.relays,
          isLocal,
          network,
          secretKey: encrypt && secretKey,
          signal,
          askPart: job.name === 'sync-range' && !isPriced ? askPart : undefined,
        })
        process.stderr.write(jsonLines([{ ...result, written }]))
      } else if (options.json) printJson(result)
      else printResult(job.name, result, request.id)
      // With events on stdout, a program reads stderr as the result, which lists the gaps.
      if (output !== NDJSON || process.stderr.isTTY) for (const gap of gapsIn(result as AnyResult)) say(gap)
      failIfStrict(options, faultIn(job.name, result as AnyResult))
      if (!options.follow) return
      await follow(result as JobResult<'watch-relay'>, signal)
      if (signal.aborted) await answer.followed
    })
}
