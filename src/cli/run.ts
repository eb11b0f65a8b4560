import { Argument, type Command } from 'commander'
import { defineCommand, settingsOf, withApp } from './command.js'
import { printJson, printTable } from './output.js'

export function runCommand(): Command {
  return defineCommand('run', 'run one cycle of a service, then exit', ['initializer', 'monitor --json'])
    .addArgument(new Argument('<service>').choices(['initializer', 'finder', 'monitor', 'synchronizer', 'consensus']))
    .option('--json', "print the cycle's counts as JSON")
    .action(async (service: string, options: { json?: boolean }, command: Command) => {
      const counts = await withApp(settingsOf(command, 'info'), (app, signal) => app.run(service, signal))
      if (options.json) printJson(counts)
      else printTable(Object.entries(counts))
    })
}
