import { homedir } from 'node:os'
import { Command, CommanderError } from 'commander'
import { jobs } from '../../handlers/index.js'
import { VERSION } from '../runtime/package.js'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { hideSecrets } from '../runtime/secrets.js'
import { plainText } from '../runtime/text.js'
import { askCommand } from './ask.js'
import { auditCommand } from './audit.js'
import { backupCommand } from './backup.js'
import { banCommand, bansCommand, eraseCommand, unbanCommand } from './bans.js'
import { checkCommand } from './check.js'
import { configCommand } from './config.js'
import { datasetCommand } from './dataset.js'
import { exportCommand } from './export.js'
import { importCommand } from './import.js'
import { restoreCommand } from './restore.js'
import { runCommand } from './run.js'
import { startCommand } from './start.js'
import { statusCommand } from './status.js'
import { syncCommand } from './sync.js'
import { usageCommand } from './usage.js'

const [DONE, FAILED, WRONG_USAGE] = [0, 1, 2]

function usageError(text: string): string {
  const line = text
    .trim()
    .replace(/^error: /, '')
    .replace(/\n\(/, ' (')
  const [, option] = /^unknown option '--([\w-]+)/.exec(line) ?? []
  const param = option?.replaceAll('-', '_') ?? ''
  const isParam = process.argv.includes('ask') && jobs.some(({ params }) => param in params.shape)
  if (isParam) return `--${option} is a param of the job; write --param ${param}=VALUE`
  if (!line.startsWith('too many arguments')) return line
  const [, name = ''] = /for '(\w+)'/.exec(line) ?? []
  const isConfigMeant = /Expected 0/.test(line) || process.env.npm_config_config !== undefined
  if (!isConfigMeant) return `${line} Run ${name} once for each.`
  if (name === 'export' && !process.env.npm_config_config) return `${line} It writes to stdout: add > FILE.`
  return `${line} A config file goes after --config${process.env.npm_lifecycle_event ? ', and under npm that after --' : ''}.`
}

function program(): Command {
  const root = new Command('relaysonde')
    .description('Finds Nostr relays, checks them, archives their events and answers NIP-90 jobs about them.')
    .version(VERSION)
    .addHelpText('after', '\nStart with "relaysonde start". "relaysonde COMMAND --help" has examples.')
    .configureOutput({
      outputError: (text, write) => write(`relaysonde: ${usageError(text)}\n`),
    })
    .exitOverride()
  const commands = [
    startCommand,
    runCommand,
    askCommand,
    checkCommand,
    auditCommand,
    syncCommand,
    backupCommand,
    restoreCommand,
    exportCommand,
    importCommand,
    datasetCommand,
    usageCommand,
    banCommand,
    unbanCommand,
    bansCommand,
    eraseCommand,
    statusCommand,
    configCommand,
  ]
  for (const command of commands) root.addCommand(command().copyInheritedSettings(root))
  return root
}

/** The options that all commands have may also stand before the command's name. */
function commandFirst(words: string[]): string[] {
  const length = /^--(config|log-level)$/.test(words[0] ?? '')
    ? 2
    : /^--(config|log-level)=/.test(words[0] ?? '')
      ? 1
      : 0
  if (length === 0) return words
  const [name, ...rest] = commandFirst(words.slice(length))
  return name === undefined ? [] : [name, ...words.slice(0, length), ...rest]
}

/** A user id with no passwd entry has none, and graphile-worker would fail to load for that. */
function homeFolder(): string {
  try {
    return homedir()
  } catch {
    return '/'
  }
}

async function main(): Promise<number> {
  process.env.HOME ||= homeFolder()
  try {
    await program().parseAsync(commandFirst(process.argv.slice(2)), { from: 'user' })
    return Number(process.exitCode ?? DONE)
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? DONE : WRONG_USAGE
    const isBlamed = error instanceof Problem && !['invalid', 'unavailable'].includes(error.code)
    process.stderr.write(
      `relaysonde: ${isBlamed ? `${error.code}: ` : ''}${plainText(hideSecrets(messageOf(error)), 2000)}\n`,
    )
    return error instanceof Problem && error.code === 'invalid' ? WRONG_USAGE : FAILED
  }
}

let unwritten: unknown
// A reader such as `head` may leave early, which is no failure. Unheard, any error would be a crash.
process.stdout.on('error', (error) => {
  if (codeOf(error) !== 'EPIPE') unwritten ??= error
})
process.stderr.on('error', () => {})

const drained = (stream: NodeJS.WriteStream): Promise<unknown> => new Promise((resolve) => stream.write('', resolve))

async function exitWith(code: number): Promise<never> {
  await drained(process.stdout)
  if (unwritten && code === DONE)
    process.stderr.write(`relaysonde: the output was not written: ${messageOf(unwritten)}\n`)
  await drained(process.stderr)
  // A pending name lookup would keep the process alive.
  process.exit(code || (unwritten ? FAILED : DONE))
}

// Not awaited, since a checkout runs this file as CommonJS.
void main().then(exitWith)
