#!/usr/bin/env node
import { ensureBuilt } from './build.js'

await ensureBuilt()
await import('../dist/src/cli/main.js')
