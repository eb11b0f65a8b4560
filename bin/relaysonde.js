#!/usr/bin/env node
import { runCommand } from './build.js'

await runCommand()
