import { execFileSync, spawnSync } from 'node:child_process'
import { chownSync, mkdirSync, writeFileSync } from 'node:fs'
import { delimiter, join, relative } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { namingCommand } from '../../src/store/embedded/account.js'
import { packagedPrograms } from '../../src/store/embedded/packaged.js'
import { findPrograms, holdsServer, MAJOR } from '../../src/store/embedded/programs.js'
import { scratchFolder } from '../support/scratch.js'

function build(version, names = ['postgres', 'initdb']) {
  const scratch = scratchFolder()
  onTestFinished(scratch.remove)
  const folder = join(scratch.path, 'my programs')
  mkdirSync(folder)
  for (const name of names) {
    writeFileSync(join(folder, name), `#!/bin/sh\necho '${name} (PostgreSQL) ${version}'\n`, { mode: 0o755 })
  }
  return folder
}

test('the first release of our major version on the PATH is taken', () => {
  const wanted = build('18.2 (Debian 18.2-1)')
  const others = [build('15.18'), build('19.0'), build('18beta1'), build('180.1'), build('18.2', ['postgres'])]
  const path = ['', relative('.', build('18.2')), ...others, wanted, build('18.6')]
  expect(findPrograms(undefined, path.join(delimiter))).toBe(wanted)
})

test.runIf(process.geteuid() === 0)('a build that the server’s user cannot reach is passed over', () => {
  const folder = build('18.2')
  expect([holdsServer(folder), holdsServer(folder, { uid: 65_534, gid: 65_534 })]).toEqual([true, false])
})

test('the build from npm is of our major version', () => {
  const version = execFileSync(join(packagedPrograms(undefined), 'postgres'), ['--version'], { encoding: 'utf8' })
  expect(version).toContain(`(PostgreSQL) ${MAJOR}.`)
})

test.runIf(process.geteuid() === 0)('initdb runs under a user id that has no name', async ({ skip }) => {
  const stranger = { uid: 54_321, gid: 54_321 }
  const folder = scratchFolder()
  onTestFinished(folder.remove)
  chownSync(folder.path, stranger.uid, stranger.gid)
  const through = namingCommand(stranger, folder.path)
  if (!through) skip('this machine has neither nss_wrapper nor user namespaces')
  const initdb = [join(findPrograms(stranger), 'initdb'), '--show', '-D', 'data']
  const run = (words: string[]) => spawnSync('env', words, { ...stranger, cwd: folder.path, encoding: 'utf8' })
  expect(run(initdb).stderr).toContain('could not look up effective user ID')
  expect(run([...through, ...initdb]).status).toBe(0)
})
