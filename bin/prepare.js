// Runs after `npm install` in a checkout, and before the package is packed.
import { execFileSync } from 'node:child_process'
import { existsSync, rmSync } from 'node:fs'
import { ensureBuilt, joinShipped } from './build.js'

rmSync('dist', { recursive: true, force: true })
await ensureBuilt()
await joinShipped()
// The client's types. An install without dev dependencies needs none, though it may have the compiler as someone's peer.
if (['tsconfig.json', 'node_modules/.bin/tsc', 'node_modules/.bin/vitest'].every((path) => existsSync(path))) {
  execFileSync('node_modules/.bin/tsc', ['--emitDeclarationOnly', '--noCheck'], { stdio: 'inherit' })
}
