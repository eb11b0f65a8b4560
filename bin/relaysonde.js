#!/usr/bin/env node
import { pathToFileURL } from 'node:url'
import { COMMAND, ensureBuilt } from './build.js'

await ensureBuilt()
await import(pathToFileURL(COMMAND).href)
