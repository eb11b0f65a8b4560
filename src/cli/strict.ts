import { Option } from 'commander'
import { say } from './output.js'

/** `--strict`, for a command that ends with 0 once it has an answer. `when` completes "exit with 1 if". */
export function strictOption(when: string): Option {
  return new Option('--strict', `exit with 1 if ${when}`)
}

/** Call it once the answer is printed. `fault` is what was wrong with it, if anything, and is said only under `--strict`. */
export function failIfStrict({ strict }: { strict?: boolean }, fault: string | false | undefined): void {
  if (!strict || !fault) return
  say(`relaysonde: ${fault}`)
  process.exitCode = 1
}
