import { forgetSecrets } from '../../src/runtime/secrets.js'

// Test files share their modules, and what one has marked as secret must not be hidden from the next.
forgetSecrets()
