import { execFileSync } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { delimiter, join, relative } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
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
