import { Argument, type Command } from 'commander'
import { selectTotals } from '../store/status/totals.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { printJson, printTable, say } from './output.js'

export function runCommand(): Command {
  return defineCommand('run', 'run one cycle of a service, then exit', ['initializer', 'monitor --json'])
    .addArgument(
      new Argument('<service>').choices(['initializer', 'finder', 'monitor', 'synchronizer', 'consensus', 'rank']),
    )
    .option('--json', "print the cycle's counts as JSON")
    .action(async (service: string, options: { json?: boolean }, command: Command) => {
      const counts = await withApp(settingsOf(command, 'info'), async (app, signal) => {
        const done = await app.run(service, signal)
        // `published` counts the reports that were signed and queued.
        const unsent = service === 'monitor' ? (await selectTotals(app.context.db.sql)).unsent : 0
        if (unsent > 0)
          say(`${unsent} deliveries to relays are still to be made; a running bot or the next run makes them`)
        return done
      })
      if (options.json) printJson(counts)
      else printTable(Object.entries(counts))
    })
}
