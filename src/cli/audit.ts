import type { Command } from 'commander'
import { plainText } from '../runtime/text.js'
import type { Audit } from '../shapes/audit.js'
import { auditTally, unopenedFault, unremarkable } from '../shapes/audit-tally.js'
import { parseUrl } from './check.js'
import { defineCommand, settingsOf, stopSignal } from './command.js'
import { printJson, printTable, say } from './output.js'
import { failIfStrict, strictOption } from './strict.js'

/** The last sentence of a detail. In the table it would double each row's length. */
const RULE = / NIP-\d\d: .*$/

/** The warnings and failures come last and whole, where the reader's eye is. */
export function printAudit(given: Audit): void {
  // A provider of an earlier release gives no warnings.
  const audit = { ...given, warnings: given.warnings ?? [] }
  const { url, checks, warnings, nips, limits } = audit
  const plain = unremarkable(audit)
  printTable([
    ['check', 'NIP', 'outcome', ''],
    ...checks.map((check) => {
      const { id, nip, outcome, detail } = check
      return plain.includes(check)
        ? [id, nip, outcome, detail.replace(RULE, '')]
        : [id, nip, outcome === 'fail' ? 'FAIL' : 'warning', 'see below']
    }),
  ])
  const remarks = [...warnings, ...checks.filter(({ outcome }) => outcome === 'fail')]
  process.stdout.write(`${remarks.map(({ id, detail }) => `\n${plainText(`${id}: ${detail}`, 1000)}\n`).join('')}\n`)
  printTable([
    ['relay', url],
    ['checks', auditTally(audit)],
    ...Object.entries(nips).map(([name, numbers]) => [`NIPs ${name}`, numbers.join(' ') || null]),
    ['page size', limits.page],
  ])
}

export function auditCommand(): Command {
  return defineCommand('audit', 'test a relay against the NIPs and its own claims; needs no database or config', [
    'relay.example.com',
    'ws://localhost:7777 --write --strict',
  ])
    .argument('<url>', 'a relay URL or host name')
    .option(
      '--write',
      'also test storing, replacing, expiry, deleting and forgeries, with 8 events that are then deleted',
    )
    .option('--json', 'print the result as the audit-relay job gives it')
    .addOption(strictOption('a check fails, or the relay does not open'))
    .action(async (input: string, options: { write?: boolean; json?: boolean; strict?: boolean }, command: Command) => {
      const url = parseUrl(input)
      const { config } = settingsOf(command)
      const { monitor } = config
      const signal = stopSignal()
      const [{ dialerFor }, { ConnectionLimits }, { Auditor }] = await Promise.all([
        import('../net/dialer.js'),
        import('../net/connection-limits.js'),
        import('../services/monitor/audit/auditor.js'),
      ])
      const dialer = dialerFor(config)
      const auditor = new Auditor(dialer, monitor.timeouts, new ConnectionLimits(dialer, monitor.concurrency.per_host))
      if (options.write && process.stderr.isTTY) say('Writing slowly; this takes up to a minute.')
      // Whoever types the command is the operator, so the address is trusted.
      const audit = await auditor.audit(url, { trusted: true, signal, mayWrite: () => options.write === true })
      if (options.json) printJson(audit)
      else printAudit(audit)
      const failed = audit.checks.flatMap(({ id, outcome }) => (outcome === 'fail' ? id : []))
      failIfStrict(options, failed.length > 0 ? `failed: ${failed.join(', ')}` : unopenedFault(audit.checks))
    })
}
