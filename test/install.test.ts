import { spawnSync } from 'node:child_process'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { packagePath } from '../src/runtime/package.js'
import { scratchFolder } from './support/scratch.js'

const clone = scratchFolder()
afterAll(clone.remove)
for (const name of ['bin', 'package.json', 'tsconfig.json']) {
  cpSync(packagePath(name), join(clone.path, name), { recursive: true })
}

test.each(['pack', 'start'])('npm %s before npm install says what to run', (command) => {
  const { status, stderr } = spawnSync('npm', [command, '--no-update-notifier'], { cwd: clone.path, encoding: 'utf8' })
  expect(status).toBe(1)
  expect(stderr).toContain('run "npm install"')
  expect(stderr).not.toMatch(/^\s+at /m)
})
